//! A connection URL. The driver reads it, and this adds what libpq has and the driver lacks: most of the
//! options for TLS, and a query's hosts taking the place of the URL's own. Errors never repeat the URL, since
//! it can hold a password.

use std::collections::BTreeMap;
use std::error::Error;
use std::net::IpAddr;

use percent_encoding::percent_decode_str;
use rand::seq::SliceRandom;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, LoadBalanceHosts, SslMode, TargetSessionAttrs};
use turnstr_protocol::text::quote;
use turnstr_protocol::web::origin::query_value;

use crate::base::net::{Names, Trust};

const FORM: &str = "expected postgres://USER:PASSWORD@HOST:PORT/DATABASE?sslmode=…";
const NO_MODE: &str = "a server on another machine needs `sslmode`, or its password and data could be read on the way; add sslmode=verify-full, or accept that with sslmode=disable";

pub(crate) struct Url {
    /// One for each host, since the driver would wait for ever on one that is silent. There is at least one.
    pub(super) hosts: Vec<Config>,
    pub(super) trust: Trust,
}

type Options = BTreeMap<String, String>;

impl Url {
    pub fn parse(url: &str) -> Result<Self, String> {
        let (address, mut options) = split(url.trim()).ok_or(FORM)?;
        let address = parse_by_driver(&address)?;
        let is_mode_chosen = options.contains_key("sslmode");
        let (mode, trust) = security(&mut options)?;
        let hosts = options.remove("host").unwrap_or_else(|| {
            address.get_hosts().iter().map(host_name).collect::<Vec<_>>().join(",")
        });
        let hosts: Vec<_> = hosts.split(',').map(str::to_owned).collect();
        let mut lists = |name| driver_config(options.remove_entry(name));
        let (addresses, ports) = (lists("hostaddr")?, lists("port")?);
        let ports = if ports.get_ports().is_empty() { &address } else { &ports }.get_ports();
        let count = hosts.len().max(addresses.get_hostaddrs().len()).max(1);
        if ports.len() > 1 && ports.len() != count {
            return Err("give one port, or one for each host".into());
        }
        let common = common(options, &address, count)?;

        let config = |index| {
            let (mut config, ip) = (common.clone(), nth(addresses.get_hostaddrs(), index));
            let host = nth(&hosts, index).filter(|host| !host.is_empty());
            let host = host
                .or(ip.as_ref().map(IpAddr::to_string))
                .ok_or("name a host, or a socket's folder as ?host=/FOLDER")?;
            let mode = if host.starts_with('/') && ip.is_none() { SslMode::Disable } else { mode };
            let is_loopback = ip
                .or(host.parse().ok())
                .map_or(host.eq_ignore_ascii_case("localhost"), |ip| ip.is_loopback());
            if mode == SslMode::Prefer && !is_mode_chosen && !is_loopback {
                return Err(NO_MODE);
            }
            config.host(host).port(nth(ports, index).unwrap_or(5432)).ssl_mode(mode);
            if let Some(ip) = ip {
                config.hostaddr(ip);
            }
            Ok(config)
        };
        let mut hosts = (0..count).map(config).collect::<Result<Vec<_>, _>>()?;
        if common.get_load_balance_hosts() == LoadBalanceHosts::Random {
            hosts.shuffle(&mut rand::rng());
        }
        Ok(Self { hosts, trust })
    }
}

/// A list of one serves every host.
fn nth<T: Clone>(list: &[T], index: usize) -> Option<T> {
    list.get(index).or(list.first()).cloned()
}

fn host_name(host: &Host) -> String {
    match host {
        Host::Tcp(name) => name.clone(),
        Host::Unix(folder) => folder.display().to_string(),
    }
}

/// All before the query, and the query's options.
fn split(url: &str) -> Option<(String, Options)> {
    let rest =
        ["postgres://", "postgresql://"].iter().find_map(|scheme| url.strip_prefix(scheme))?;
    // A password may hold a `?`.
    let login = url.len() - rest.len() + rest.split('/').next()?.find('@').unwrap_or(0);
    let (rest, query) = url.get(login..).map(|rest| rest.split_once('?').unwrap_or((rest, "")))?;
    // The driver would take all before an `@` in the database's name for a login.
    let (hosts, database) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let address = [url.get(..login)?, hosts, &database.replace('@', "%40")].concat();
    let decode = |text| percent_decode_str(text).decode_utf8().ok().map(String::from);
    let pairs = query.split('&').filter(|pair| !pair.is_empty());
    let mut options: Options = pairs
        .map(|pair| pair.split_once('=').and_then(|(name, value)| decode(name).zip(decode(value))))
        .collect::<Option<_>>()?;
    // An empty safeguard is likely a template's unset variable, and must not pass for none.
    options.retain(|name, value| {
        !value.is_empty() || matches!(name.as_str(), "ssl" | "sslmode" | "channel_binding")
    });
    Some((address, options))
}

/// The driver's `sslmode`, and whom to believe.
fn security(options: &mut Options) -> Result<(SslMode, Trust), String> {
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
        "verify-ca" if file.is_some() => (SslMode::Require, Some(Names::OfStrangers)),
        "require" | "verify-ca" | "verify-full" => (SslMode::Require, Some(Names::Always)),
        "disable" | "allow" | "prefer" if is_system => {
            return Err("`sslrootcert=system` needs `sslmode=verify-full`".into());
        }
        "allow" | "prefer" => (SslMode::Prefer, file.map(|_| Names::OfStrangers)),
        "disable" => (SslMode::Disable, None),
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

/// What holds for each of so many `hosts`.
fn common(mut options: Options, address: &Config, hosts: usize) -> Result<Config, String> {
    // The gateway writes, so among several hosts it can use only the primary.
    let wanted = match options.remove("target_session_attrs").as_deref() {
        None | Some("any") if hosts == 1 => TargetSessionAttrs::Any,
        None | Some("any" | "read-write" | "primary") => TargetSessionAttrs::ReadWrite,
        _ => return Err("`target_session_attrs` must be `any`, `read-write` or `primary`, as the gateway writes".into()),
    };
    if let Some(count) = options.remove("keepalives_count") {
        options.insert("keepalives_retries".into(), count);
    }
    options.retain(|name, value| !changes_nothing(name, &value.to_ascii_lowercase()));
    let mut config = driver_config(options)?;
    if let (None, Some(user)) =
        (config.get_user(), address.get_user().filter(|user| !user.is_empty()))
    {
        config.user(user);
    }
    if let (None, Some(password)) = (config.get_password(), address.get_password()) {
        config.password(password);
    }
    if let (None, Some(database)) = (config.get_dbname(), address.get_dbname()) {
        config.dbname(database);
    }
    config.target_session_attrs(wanted);
    Ok(config)
}

/// Whether an option that the driver lacks says what holds anyway, or concerns nothing that the gateway does.
fn changes_nothing(name: &str, value: &str) -> bool {
    matches!(
        (name, value),
        ("pgbouncer" | "fallback_application_name" | "sslcompression" | "tcp_user_timeout", _)
            | ("gssencmode", "disable" | "prefer")
            | ("client_encoding", "utf8" | "utf-8")
            | ("sslsni", "1")
            | ("ssl_min_protocol_version", "tlsv1" | "tlsv1.1" | "tlsv1.2")
    )
}

fn driver_config(options: impl IntoIterator<Item = (String, String)>) -> Result<Config, String> {
    let pairs =
        options.into_iter().map(|(name, value)| query_value(&name) + "=" + &query_value(&value));
    parse_by_driver(&format!("postgres://?{}", pairs.collect::<Vec<_>>().join("&")))
}

/// The driver's reasons name an option, and never its value.
fn parse_by_driver(url: &str) -> Result<Config, String> {
    url.parse().map_err(|error: tokio_postgres::Error| {
        let why = error.source().map_or(FORM.into(), |why| quote(&why.to_string()));
        format!("{why}; mend it, or leave it out")
    })
}

fn bad_value(name: &str) -> String {
    format!("the value of `{name}` is not valid")
}

#[cfg(test)]
mod tests {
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
    fn a_login_ends_before_the_first_slash() {
        let first = |url| Url::parse(url).unwrap().hosts.remove(0);
        let config = first("postgres://localhost/a@b");
        assert_eq!((config.get_user(), config.get_dbname()), (None, Some("a@b")));
        assert_eq!(first("postgres://@localhost/db").get_user(), None);
        assert_eq!(first("postgres://me:a?b@localhost/db").get_password(), Some(&b"a?b"[..]));
        assert!(Url::parse("postgres://db.example/a@localhost").is_err());
        assert!(Url::parse("postgres://localhost:99999/db").err().unwrap().contains("port"));
        assert_eq!(Url::parse("postgres://127.0.0.1%2Clocalhost/db").unwrap().hosts.len(), 2);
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
