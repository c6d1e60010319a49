//! Which addresses the gateway will dial on a stranger's word.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{Ipv4Net, Ipv6Net};
use url::{Host, Url};

use crate::{Code, Refusal};

const fn v4(a: u8, b: u8, c: u8, prefix: u8) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::new(a, b, c, 0), prefix)
}

const fn v6(a: u16, b: u16, prefix: u8) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(a, b, 0, 0, 0, 0, 0, 0), prefix)
}

/// From IANA's special-purpose registries, with multicast and the reserved top of the range.
const SPECIAL_V4: [Ipv4Net; 14] = [
    v4(0, 0, 0, 8),
    v4(10, 0, 0, 8),
    v4(100, 64, 0, 10),
    v4(127, 0, 0, 8),
    v4(169, 254, 0, 16),
    v4(172, 16, 0, 12),
    v4(192, 0, 0, 24),
    v4(192, 0, 2, 24),
    v4(192, 88, 99, 24),
    v4(192, 168, 0, 16),
    v4(198, 18, 0, 15),
    v4(198, 51, 100, 24),
    v4(203, 0, 113, 24),
    v4(224, 0, 0, 3),
];
const GLOBAL_V6: Ipv6Net = v6(0x2000, 0, 3);
const SPECIAL_V6: [Ipv6Net; 4] =
    [v6(0x2001, 0, 23), v6(0x2001, 0xdb8, 32), v6(0x2002, 0, 16), v6(0x3fff, 0, 20)];
/// An IPv6-only host reaches IPv4 sites through this range, so the address inside is judged.
const NAT64: Ipv6Net = v6(0x64, 0xff9b, 96);

/// Judges an address that is about to be dialled.
pub fn check_address(address: IpAddr) -> Result<(), Refusal> {
    let is_public = match address.to_canonical() {
        IpAddr::V4(v4) => !SPECIAL_V4.iter().any(|range| range.contains(&v4)),
        IpAddr::V6(v6) if NAT64.contains(&v6) => {
            return check_address(Ipv4Addr::from_bits(v6.to_bits() as u32).into());
        }
        IpAddr::V6(v6) => {
            GLOBAL_V6.contains(&v6) && !SPECIAL_V6.iter().any(|range| range.contains(&v6))
        }
    };
    if is_public { Ok(()) } else { Err(private()) }
}

/// Judges what can be told from a URL alone. A name must still pass [`check_address`].
pub fn check_url(url: &Url) -> Result<(), Refusal> {
    if !matches!(url.scheme(), "wss" | "https") {
        return Err(Code::RelayRefused.because(
            "only wss:// and https:// addresses are dialled, unless relays.allow_private is set",
        ));
    }
    match url.host() {
        _ if is_loopback(url) => Err(private()),
        Some(Host::Ipv4(address)) => check_address(address.into()),
        Some(Host::Ipv6(address)) => check_address(address.into()),
        _ => Ok(()),
    }
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => {
            name.trim_end_matches('.').rsplit('.').next() == Some("localhost")
        }
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

fn private() -> Refusal {
    Code::RelayRefused
        .because("that address is private or loopback, and relays.allow_private is not set")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes(host: &str) -> bool {
        check_url(&Url::parse(&format!("wss://{host}")).unwrap()).is_ok()
    }

    #[test]
    fn no_spelling_of_a_private_address_passes() {
        let hosts = "127.0.0.1 2130706433 0x7f.1 0 localhost a.localhost. 10.1.2.3 172.31.0.1 192.168.1.1 169.254.0.9 \
            100.64.0.1 224.0.0.1 255.255.255.255 [::1] [::] [::ffff:10.0.0.1] [::10.0.0.1] [fe80::1] [fd00::1] \
            [64:ff9b::10.0.0.1] [2002:a00:1::] [2001::1] [ff02::1]";
        assert_eq!(hosts.split(' ').find(|host| passes(host)), None);
    }

    #[test]
    fn public_addresses_pass_over_tls_only() {
        assert!(
            ["relay.example.com", "172.32.0.1", "[2a00::1]", "[64:ff9b::172.32.0.1]"]
                .into_iter()
                .all(passes)
        );
        assert!(check_url(&Url::parse("ws://relay.example.com").unwrap()).is_err());
    }
}
