//! A connection URL, as libpq reads it. Errors never repeat it, since it can hold a password.

use std::collections::BTreeMap;
use std::net::IpAddr;

use percent_encoding::percent_decode_str;
use rand::seq::SliceRandom;
use tokio_postgres::Config;
use turnstr_protocol::text::quote;

use crate::net::{Names, Trust};

const FORM: &str = "expected postgres://USER:PASSWORD@HOST:PORT/DATABASE?sslmode=…";
const NO_MODE: &str = "a server on another machine needs `sslmode`, or its password and data could be read on the way; add sslmode=verify-full, or accept that with sslmode=disable";
/// Options that the driver takes as they are.
const PASSED_ON: [&str; 12] = [
    "user",
    "password",
    "dbname",
    "options",
    "application_name",
    "sslnegotiation",
    "connect_timeout",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_retries",
    "channel_binding",
];

pub(crate) struct Url {
    /// In the order in which they are tried. There is at least one.
    pub(super) hosts: Vec<Config>,
    pub(super) trust: Trust,
}

type Options = BTreeMap<String, String>;

impl Url {
    pub fn parse(url: &str) -> Result<Self, String> {
        let mut options = read(url).ok_or(FORM)?;
        // An empty safeguard is likely a template's unset variable, and must not pass for none.
        options.retain(|name, value| {
            !value.is_empty() || matches!(name.as_str(), "ssl" | "sslmode" | "channel_binding")
        });
        let has_mode = options.contains_key("sslmode");
        let (mode, trust) = security(&mut options)?;
        let mut take = |name| options.remove(name).unwrap_or_default();
        let (hosts, addresses, ports, order) =
            (take("host"), take("hostaddr"), take("port"), take("load_balance_hosts"));
        let list = |text: &str| text.split(',').map(str::to_owned).collect::<Vec<_>>();
        let (hosts, addresses, ports) = (list(&hosts), list(&addresses), list(&ports));
        let count = hosts.len().max(addresses.len());
        if ports.len() != 1 && ports.len() != count {
            return Err("give one port, or one for each host".into());
        }
        // The gateway writes, so among several hosts it can use only the primary.
        let wanted = match take("target_session_attrs").as_str() {
            "" | "any" if count == 1 => "any",
            "" | "any" | "read-write" | "primary" => "read-write",
            _ => return Err("`target_session_attrs` must be `any`, `read-write` or `primary`, as the gateway writes".into()),
        };
        let common = common(options)?;
        let config = |index: usize| {
            let at = |list: &[String]| {
                list.get(index).or(list.first()).filter(|value| !value.is_empty()).cloned()
            };
            let (host, address) = (at(&hosts), at(&addresses));
            let host = host
                .or(address.clone())
                .ok_or("name a host, or a socket's folder as ?host=/FOLDER")?;
            let mode = if host.starts_with('/') && address.is_none() { "disable" } else { mode };
            if mode == "prefer" && !has_mode && !is_loopback(address.as_ref().unwrap_or(&host)) {
                return Err(NO_MODE.to_owned());
            }
            let own = [("host", Some(host)), ("hostaddr", address), ("port", at(&ports))];
            let own = own.iter().filter_map(|(name, value)| Some(pair(name, value.as_ref()?)));
            let text = format!(
                "{common} sslmode={mode} target_session_attrs={wanted} {}",
                own.collect::<Result<String, _>>()?
            );
            text.parse::<Config>().map_err(|_| FORM.to_owned())
        };
        let mut hosts = (0..count).map(config).collect::<Result<Vec<_>, _>>()?;
        match order.as_str() {
            "" | "disable" => {}
            "random" => hosts.shuffle(&mut rand::rng()),
            _ => return Err(bad_value("load_balance_hosts")),
        }
        Ok(Self { hosts, trust })
    }
}

fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(|it: IpAddr| it.is_loopback())
}

/// Every part of it as an option. One in the query replaces the part of the same meaning.
fn read(url: &str) -> Option<Options> {
    let rest = url
        .trim()
        .strip_prefix("postgresql://")
        .or_else(|| url.trim().strip_prefix("postgres://"))?;
    let login_end = rest.split('/').next()?.find('@');
    let (login, rest) =
        login_end.map_or(Some(("", rest)), |at| Some((rest.get(..at)?, rest.get(at + 1..)?)))?;
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (places, database) = rest.split_once('/').unwrap_or((rest, ""));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let split = |place| match str::rsplit_once(place, ':').filter(|_| !str::ends_with(place, ']')) {
        Some((host, port)) => (host.trim_matches(['[', ']']), port),
        None => (str::trim_matches(place, ['[', ']'].as_slice()), ""),
    };
    let (hosts, ports): (Vec<_>, Vec<_>) = places.split(',').map(split).unzip();
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    let parts = [
        ("user", user),
        ("password", password),
        ("dbname", database),
        ("host", &hosts),
        ("port", &ports),
    ];
    let pairs = query.split('&').filter(|pair| !pair.is_empty()).map(|pair| pair.split_once('='));
    let decode = |text| percent_decode_str(text).decode_utf8().ok().map(String::from);
    parts
        .into_iter()
        .map(Some)
        .chain(pairs)
        .map(|pair| Some((decode(pair?.0)?, decode(pair?.1)?)))
        .collect()
}

/// The driver's `sslmode`, and whom to believe.
fn security(options: &mut Options) -> Result<(&'static str, Trust), String> {
    let (roots, mode) = (options.remove("sslrootcert"), options.remove("sslmode"));
    let by_flag = match options.remove("ssl").as_deref() {
        None => None,
        Some("true") => Some("require"),
        Some(_) => return Err(bad_value("ssl")),
    };
    let is_system = roots.as_deref() == Some("system");
    let file = roots.as_deref().filter(|_| !is_system);
    let (mode, names) = match mode.as_deref().or(by_flag).unwrap_or(if is_system {
        "verify-full"
    } else {
        "prefer"
    }) {
        "verify-ca" if file.is_some() => ("require", Some(Names::OfStrangers)),
        "require" | "verify-ca" | "verify-full" => ("require", Some(Names::Always)),
        "disable" | "allow" | "prefer" if is_system => {
            return Err("`sslrootcert=system` needs `sslmode=verify-full`".into());
        }
        "allow" | "prefer" => ("prefer", file.map(|_| Names::OfStrangers)),
        "disable" => ("disable", None),
        _ => return Err(bad_value("sslmode")),
    };
    let mut trust = match names {
        Some(names) => Trust::new(file, names).map_err(|why| format!("sslrootcert: {why}"))?,
        None => Trust::anyone(),
    };
    match (options.remove("sslcert"), options.remove("sslkey")) {
        (Some(chain), Some(key)) => {
            trust.present(&chain, &key).map_err(|why| format!("sslcert and sslkey: {why}"))?
        }
        (None, None) => {}
        _ => return Err("`sslcert` and `sslkey` go together".into()),
    }
    Ok((mode, trust))
}

/// The options that are left, in the driver's form.
fn common(options: Options) -> Result<String, String> {
    let take = |(name, value): (String, String)| match (
        name.as_str(),
        value.to_ascii_lowercase().as_str(),
    ) {
        (name, _) if PASSED_ON.contains(&name) => pair(name, &value),
        ("keepalives_count", _) => pair("keepalives_retries", &value),
        // These say what holds anyway, or change nothing that the gateway does.
        ("pgbouncer" | "fallback_application_name" | "sslcompression" | "tcp_user_timeout", _)
        | ("gssencmode", "disable" | "prefer")
        | ("client_encoding", "utf8" | "utf-8")
        | ("sslsni", "1")
        | ("ssl_min_protocol_version", "tlsv1" | "tlsv1.1" | "tlsv1.2") => Ok(String::new()),
        _ => Err(format!(
            "the option `{}` is not supported, or not with this value; leave it out",
            quote(&name)
        )),
    };
    options.into_iter().map(take).collect()
}

fn pair(name: &str, value: &str) -> Result<String, String> {
    let pair = format!("{name}='{}' ", value.replace('\\', r"\\").replace('\'', r"\'"));
    pair.parse::<Config>().map(|_| pair).map_err(|_| bad_value(name))
}

fn bad_value(name: &str) -> String {
    format!("the value of `{name}` is not valid")
}

#[cfg(test)]
mod tests {
    use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};

    use super::*;

    #[test]
    fn hosts_ports_and_sockets_are_read_as_libpq_does() {
        let hosts = Url::parse(
            "postgresql://me:p%40ss'%5C@localhost,[::1]:6432/db?target_session_attrs=primary",
        )
        .unwrap()
        .hosts;
        assert_eq!(hosts[0].get_password(), Some(&b"p@ss'\\"[..]));
        assert_eq!(
            (hosts[1].get_hosts(), hosts[1].get_ports()),
            (&[Host::Tcp("::1".into())][..], &[6432][..])
        );
        assert_eq!(hosts[0].get_target_session_attrs(), TargetSessionAttrs::ReadWrite);
        for url in [
            "postgres://me@/db?host=/run/pg&sslmode=require",
            "postgres://me@localhost/db?host=%2Frun%2Fpg",
            "postgres://me@%2Frun%2Fpg/db",
        ] {
            let hosts = Url::parse(url).unwrap().hosts;
            assert_eq!(
                (hosts[0].get_hosts(), hosts[0].get_ssl_mode()),
                (&[Host::Unix("/run/pg".into())][..], SslMode::Disable)
            );
        }
    }

    #[test]
    fn a_remote_server_needs_a_word_on_tls() {
        for (rest, is_taken) in [
            ("db/db", false),
            ("localhost,db/db", false),
            ("localhost/db?hostaddr=192.0.2.1", false),
            ("db/db?hostaddr=127.0.0.1", true),
            ("db/db?sslmode=disable", true),
            ("db/db?sslmode=prefer", true),
            ("db/db?ssl=true", true),
        ] {
            assert_eq!(Url::parse(&format!("postgres://me@{rest}")).is_ok(), is_taken, "{rest}");
        }
    }

    #[test]
    fn a_refusal_names_its_option_and_no_value() {
        for (query, named) in [
            ("sslcrl=secret", "sslcrl"),
            ("sslmode=secret", "sslmode"),
            ("connect_timeout=secret", "connect_timeout"),
            ("sslrootcert=system&sslmode=prefer", "sslrootcert"),
            ("target_session_attrs=standby", "target_session_attrs"),
        ] {
            let why =
                Url::parse(&format!("postgres://me:secret@localhost/db?{query}")).err().unwrap();
            assert!(why.contains(named) && !why.contains("secret"), "{why}");
        }
        assert_eq!(
            Url::parse("postgres://db/db?sslrootcert=system").unwrap().hosts[0].get_ssl_mode(),
            SslMode::Require
        );
    }
}
