//! Whose word to take for a client's address.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use ipnet::IpNet;
use serde::Deserialize;

/// A list of address ranges, each a CIDR or one address.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Vec<String>")]
pub struct Networks(Vec<IpNet>);

impl Networks {
    pub fn loopback() -> Self {
        Self(vec![IpAddr::from([127, 0, 0, 1]).into(), IpAddr::from(Ipv6Addr::LOCALHOST).into()])
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address.to_canonical()))
    }

    /// The right-most hop that is not one of these proxies. `lines` are the `X-Forwarded-For`
    /// headers in order. What stands left of an unreadable hop is hearsay, so the search ends there.
    pub fn client<'a>(
        &self,
        peer: IpAddr,
        lines: impl DoubleEndedIterator<Item = &'a [u8]>,
    ) -> IpAddr {
        let mut hops = lines.rev().flat_map(|line| line.rsplit(|&byte| byte == b','));
        let mut client = peer;
        while self.contains(client)
            && let Some(hop) = hops.next().and_then(parse_hop)
        {
            client = hop;
        }
        client.to_canonical()
    }
}

fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(hop).ok()?.trim();
    text.trim_matches(['[', ']'])
        .parse()
        .ok()
        .or_else(|| text.parse().ok().map(|socket: SocketAddr| socket.ip()))
}

impl TryFrom<Vec<String>> for Networks {
    type Error = String;

    fn try_from(entries: Vec<String>) -> Result<Self, String> {
        let parse = |text: &str| {
            let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
            network.map_err(|_| format!("`{text}` is not an address or a range such as 10.0.0.0/8"))
        };
        entries.iter().map(|entry| parse(entry.trim())).collect::<Result<_, _>>().map(Self)
    }
}

/// The unit that a per-address limit counts: an IPv4 address, or an IPv6 /64.
pub fn rate_limit_address(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits() & (u128::MAX << 64)).into(),
        v4 => v4,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn client(peer: &str, lines: &[&str]) -> String {
        Networks::loopback()
            .client(peer.parse().unwrap(), lines.iter().map(|line| line.as_bytes()))
            .to_string()
    }

    #[test]
    fn networks_are_ranges_or_addresses() {
        let networks = Networks::try_from(vec!["10.0.0.0/8".into(), " ::1 ".into()]).unwrap();
        let has = |address: &str| networks.contains(address.parse().unwrap());
        assert_eq!(["10.9.9.9", "::1", "11.0.0.0"].map(has), [true, true, false]);
        assert!(!networks.is_empty() && Networks::default().is_empty());
    }

    #[test]
    fn only_trusted_peers_are_believed() {
        assert_eq!(client("192.0.2.1", &["192.0.2.9"]), "192.0.2.1");
        assert_eq!(client("::ffff:127.0.0.1", &["192.0.2.8", "192.0.2.9:41, [::1]"]), "192.0.2.9");
        assert_eq!(client("127.0.0.1", &["192.0.2.9, unknown"]), "127.0.0.1");
    }

    #[test]
    fn ipv6_is_counted_by_its_first_64_bits() {
        let of = |text: &str| rate_limit_address(text.parse().unwrap());
        assert_eq!(of("2001:db8::1"), of("2001:db8::ffff:0:0:2"));
        assert_ne!(of("2001:db8::1"), of("2001:db8:0:1::1"));
        assert_ne!(of("::ffff:192.0.2.1"), of("::ffff:192.0.2.2"));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn nothing_a_client_writes_changes_its_address(claim in r"[0-9a-f:.,\[\] é]{0,40}") {
            prop_assert_eq!(client("127.0.0.1", &[&format!("{claim}, 192.0.2.7")]), "192.0.2.7");
        }
    }
}
