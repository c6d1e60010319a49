//! Telling a slip in a rule's `methods` from an extension method.

/// IANA's registry, and others that servers are known to take.
const KNOWN: &str = "GET HEAD POST PUT DELETE CONNECT OPTIONS TRACE PATCH QUERY PROPFIND PROPPATCH MKCOL COPY MOVE \
    LOCK UNLOCK REPORT SEARCH ACL MKCALENDAR BIND REBIND UNBIND LINK UNLINK CHECKIN CHECKOUT UNCHECKOUT MERGE \
    MKACTIVITY MKWORKSPACE UPDATE LABEL VERSION-CONTROL BASELINE-CONTROL ORDERPATCH MKREDIRECTREF UPDATEREDIRECTREF \
    PURGE BAN LIST SOURCE M-SEARCH NOTIFY SUBSCRIBE UNSUBSCRIBE POLL TRACK DEBUG WEBSOCKET";
/// What people write when they mean several methods, or another.
const NO_METHODS: &str =
    "ALL ANY READ WRITE CREATE EDIT REMOVE UPLOAD DOWNLOAD WS WSS SOCKET UPGRADE";

pub(super) fn is_known(method: &str) -> bool {
    KNOWN.split_whitespace().any(|known| known.eq_ignore_ascii_case(method))
}

/// Refuses what is nearly a known method, or a word for one. Any other name may be an app's own method.
pub(super) fn check(method: &str) -> Result<(), String> {
    let written = method.to_ascii_uppercase();
    if NO_METHODS.split_whitespace().any(|word| word == written) {
        return Err(format!(
            "`{method}` is no HTTP method; list methods such as GET and POST, or leave `methods` out for all"
        ));
    }
    let distance = |known: &&str| strsim::damerau_levenshtein(known, &written);
    let is_near = |known: &&str| {
        distance(known) <= if known.len() < 6 { 1 } else { 2 } || known.starts_with(&written)
    };
    match KNOWN.split_whitespace().filter(is_near).min_by_key(distance) {
        Some(meant) if meant != written => {
            Err(format!("`{method}` would match no request; did you mean {meant}?"))
        }
        _ => Ok(()),
    }
}
