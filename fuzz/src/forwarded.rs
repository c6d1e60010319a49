//! What a client writes into `X-Forwarded-For` never changes its address, nor `Host` its origin's form.

use std::net::IpAddr;

use turnstr_protocol::web::forwarded::Networks;
use turnstr_protocol::web::origin::Origin;

pub fn check(claim: &[u8]) {
    let (proxies, proxy, client) =
        (Networks::loopback(), IpAddr::from([127, 0, 0, 1]), IpAddr::from([192, 0, 2, 1]));
    let appended = [claim, b", 192.0.2.1"].concat();
    assert_eq!(proxies.client(proxy, [appended.as_slice()].into_iter()), client);
    assert_eq!(proxies.client(client, [claim].into_iter()), client);
    proxies.client(proxy, [claim].into_iter());

    if let Some(origin) = str::from_utf8(claim).ok().and_then(|host| Origin::new("https", host)) {
        assert!(!origin.authority().contains(['/', '\\', '@', '?', '#', ',', ' ']));
        assert_eq!(Origin::from_header(origin.as_str()), Some(origin));
    }
}
