//! Which groups an app is told.

use super::*;

fn shared(policy: &Policy, app: Option<&str>) -> String {
    let app = app.map(|name| &**policy.app_named(name).unwrap());
    policy.groups_for_app(app, key(1).into()).join(",")
}

#[test]
fn mute_lists_and_groups_that_are_only_denied_are_told_only_by_name() {
    let mine = json!({"keys": [key(1)]});
    let muted = json!({"keys": [key(1)], "mutes": key(2)});
    let groups =
        json!({"staff": mine, "blocked": mine, "guests": mine, "muted": muted, "unused": mine});
    let apps = json!({
        "wiki": {"deny": ["group:blocked", "group:guests"]},
        "blog": {"allow": ["group:guests", "group:muted"], "share_groups": ["muted", "group:staff"]},
        "shop": {"share_groups": []},
    });
    let policy = policy(groups, apps, OPEN);
    let shared = [None, Some("wiki"), Some("blog"), Some("shop")].map(|app| shared(&policy, app));
    assert_eq!(shared, ["guests,staff,unused", "guests,staff,unused", "muted,staff", ""]);
}

#[test]
fn of_too_many_groups_an_app_is_told_those_that_it_allows() {
    let name = |number| format!("{number:061}");
    let with = |count, allowed| {
        let groups = (0..count).map(|number| (name(number), json!({"keys": [key(1)]})));
        let allow: Vec<_> = (0..allowed).map(|number| format!("group:{}", name(number))).collect();
        policy(Value::Object(groups.collect()), json!({"wiki": {"allow": allow, "deny": []}}), OPEN)
    };
    let count = |policy: Policy| policy.groups_for_app(Some(app(&policy)), key(1).into()).len();
    assert_eq!([with(64, 2), with(65, 2), with(200, 200)].map(count), [64, 2, 64]);
    let policy = with(65, 2);
    assert_eq!(
        (shared(&policy, None).len(), policy.shared_groups(None, key(1).into()).len()),
        (0, 65)
    );
}
