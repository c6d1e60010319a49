//! Rules that would guard nothing, and are refused.

use super::faults::blamed;
use super::*;

fn rule(path: &str, methods: &[&str], allow: Option<Value>) -> Value {
    let methods = Some(methods).filter(|methods| !methods.is_empty());
    json!({"path": path, "methods": methods, "public": allow.is_none(), "allow": allow})
}

fn public(path: &str, methods: &[&str]) -> Value {
    rule(path, methods, None)
}

fn anyone(path: &str, methods: &[&str]) -> Value {
    rule(path, methods, Some(json!(["*"])))
}

fn only(seeds: &[u8], path: &str, methods: &[&str]) -> Value {
    rule(path, methods, Some(seeds.iter().map(|&seed| json!(key(seed))).collect()))
}

#[test]
fn a_rule_that_earlier_ones_hide_is_refused() {
    for rules in [
        vec![public("/a", &[]), only(&[1], "/a/b", &[])],
        vec![anyone("/", &[]), only(&[1], "/admin", &[])],
        vec![only(&[1], "/a", &[]), public("/a/b", &[])],
        vec![only(&[1], "/a", &[]), only(&[1], "/a/", &["WEBSOCKET"])],
        vec![
            only(&[1], "/", &["PUT"]),
            only(&[1], "/a", &["POST"]),
            public("/a", &["post", "PUT"]),
        ],
        vec![only(&[1], "/a", &["WEBSOCKET"]), only(&[2], "/a/b", &["WEBSOCKET"])],
        vec![public("/a", &["GET"]), anyone("/a/b", &[])],
        vec![anyone("/a", &["POST"]), only(&[1], "/a/b", &[])],
        vec![only(&[1, 2], "/a", &["GET"]), only(&[1], "/a/b", &[])],
        vec![public("/a", &["GET"]), only(&[1], "/a", &["GET", "POST"])],
        vec![public("/a", &["WEBSOCKET"]), only(&[1], "/a", &["WEBSOCKET", "POST"])],
    ] {
        let last = format!("apps.wiki.rules[{}]", rules.len() - 1);
        assert_eq!(blamed("wiki", json!({"rules": rules})), [last], "{rules:?}");
    }
}

#[test]
fn rules_that_overlap_by_design_are_taken() {
    for rules in [
        [public("/a/b/c", &[]), only(&[1], "/a/b", &[])],
        [public("/a", &[]), only(&[1], "/ab", &[])],
        [public("/a", &["GET"]), only(&[1], "/a", &[])],
        [public("/a", &["OPTIONS"]), only(&[1], "/a/b", &[])],
        [public("/a", &["GET"]), only(&[1], "/a/b", &["POST"])],
        [public("/a", &["GET"]), only(&[1], "/a/b", &["WEBSOCKET"])],
        [only(&[1], "/", &["DELETE"]), only(&[2], "/a", &[])],
        [only(&[1], "/", &["WEBSOCKET"]), only(&[2], "/a", &["WEBSOCKET", "GET"])],
        [only(&[1], "/", &["GET"]), only(&[1, 2], "/a", &[])],
        [only(&[1], "/", &["GET"]), anyone("/a", &[])],
        [only(&[1], "/", &["GET"]), public("/a", &[])],
    ] {
        assert_eq!(blamed("wiki", json!({"rules": rules})), [""; 0], "{rules:?}");
    }
}

#[test]
fn a_wider_rule_for_writes_draws_a_warning_until_the_narrower_path_has_its_own() {
    let rules = [only(&[2], "/a", &["POST"]), only(&[1], "/", &["POST"]), only(&[2], "/a", &[])];
    let count = |rules: &[Value]| app(&wiki(json!({"rules": rules}))).warnings().len();
    assert_eq!([count(&rules[1..]), count(&rules)], [1, 0]);
    assert_eq!(count(&[only(&[2], "/", &["POST"]), only(&[1, 2], "/a", &[])]), 0);
}

#[test]
fn a_misspelt_method_is_refused_and_an_extension_is_not() {
    for method in ["DELTE", "delet", "GTE", "PSOT", "DEL", "PROPFNID", "WEBSOCKETS", "ALL", "ws"] {
        let blamed = blamed("wiki", json!({"rules": [anyone("/", &[method])]}));
        assert_eq!(blamed, ["apps.wiki.rules[0].methods"], "{method}");
    }
    for (method, warnings) in
        [("get", 0), ("PROPFIND", 0), ("BAN", 0), ("PUSH", 1), ("X-REINDEX", 1)]
    {
        let policy = wiki(json!({"rules": [anyone("/", &[method])]}));
        assert_eq!(app(&policy).warnings().len(), warnings, "{method}");
    }
}

#[test]
fn a_clients_rules_are_refused_where_no_path_is_judged() {
    let faults = |origins: &[&str], rules: &[Value]| {
        let oidc = json!({"redirect_uris": ["https://wiki.example/"]});
        blamed("wiki", json!({"origins": origins, "oidc": oidc, "rules": rules}))
    };
    let rules = [anyone("/a", &[])];
    assert_eq!(faults(&[], &rules), ["apps.wiki.rules"]);
    assert_eq!([faults(&[], &[]), faults(&["https://wiki.example"], &rules)].concat(), [""; 0]);
}

#[test]
fn a_rule_admits_to_its_part_and_not_to_the_whole() {
    let policy = wiki(json!({"rules": [anyone("/docs", &[])]}));
    assert_eq!(admitted(&policy, |member| app(&policy).permit_anywhere(member)), [1, 4, 5]);
    assert_eq!(admitted(&policy, |member| app(&policy).permit_whole(member)), [1]);
}
