//! Groups and their members, for operators.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use turnstr_actors::groups::{GroupReport, Reason};
use turnstr_protocol::Code;
use turnstr_protocol::keys::pubkey;
use turnstr_protocol::people::Named;
use turnstr_protocol::policy::Group;

use super::admin::{audit, page_size};
use crate::http::{Answer, Auth, Done, Json, Request, Route, done};

pub fn admin_routes() -> Vec<Route> {
    let routes = [
        Route::new("GET /admin/groups", "Each group's size, source, age and state.", groups),
        Route::new("GET /admin/groups/{name}", "A group, with a page of its members.", group)
            .query::<Page>(),
        Route::new(
            "PUT /admin/groups/{name}/{member}",
            "Store a key, or `account:` and an id, as a member.",
            add,
        ),
        Route::new("DELETE /admin/groups/{name}/{member}", "Remove a stored member.", remove),
        Route::new(
            "GET /admin/memberships/{pubkey}",
            "Each group that a key is in, and through whom.",
            memberships,
        ),
    ];
    routes.map(|route| route.needs(Auth::Admin)).into()
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Page {
    /// The last member on the page before.
    after: Option<Named>,
    limit: Option<u64>,
}

#[derive(Serialize, JsonSchema)]
struct Groups {
    groups: Vec<GroupReport>,
}

#[derive(Serialize, JsonSchema)]
struct GroupWithMembers {
    #[serde(flatten)]
    group: GroupReport,
    members: Vec<GroupMember>,
}

#[derive(Serialize, JsonSchema)]
struct GroupMember {
    /// A key in hex, or `account:` and an id.
    member: Named,
    stored: bool,
}

#[derive(Serialize, JsonSchema)]
struct Memberships {
    groups: Vec<Reason>,
}

async fn groups(request: &Request<'_>) -> Answer<Json<Groups>> {
    Ok(Json(Groups { groups: request.gateway().groups.reports() }))
}

async fn group(request: &Request<'_>) -> Answer<Json<GroupWithMembers>> {
    let (policy, groups, Page { after, limit }) =
        (&request.rules.policy, &request.gateway().groups, request.query()?);
    let name = &policy.group_named(&request.param())?.name;
    let group = groups.reports().into_iter().find(|report| report.name == *name);
    let mut members: Vec<_> =
        policy.members_of(name).filter(|member| Some(*member) > after).collect();
    members.sort_unstable();
    let page = members.into_iter().take(page_size(limit) as usize);
    Ok(Json(GroupWithMembers {
        group: group
            .ok_or_else(|| Code::NotFound.because("a reload has just removed that group"))?,
        members: page
            .map(|member| GroupMember { stored: groups.is_stored(name, &member), member })
            .collect(),
    }))
}

/// A bare id is an account's too.
fn named<'r>(request: &'r Request) -> Answer<(&'r Group, Named)> {
    let member = request.param();
    let member = member.trim().parse().map(Named::Account).or_else(|_| Named::parse(&member));
    Ok((request.rules.policy.group_named(&request.param_from_end(1))?, member?))
}

async fn add(request: &Request<'_>) -> Answer<Json<Done>> {
    let (group, member) = named(request)?;
    if request.gateway().groups.add(group, member).await? {
        audit(request, json!({"action": "add_member", "group": group.name, "member": member}));
    }
    done()
}

async fn remove(request: &Request<'_>) -> Answer<Json<Done>> {
    let (group, member) = named(request)?;
    request.gateway().groups.remove(group, member).await?;
    audit(request, json!({"action": "remove_member", "group": group.name, "member": member}));
    done()
}

async fn memberships(request: &Request<'_>) -> Answer<Json<Memberships>> {
    Ok(Json(Memberships {
        groups: request.gateway().groups.explain(pubkey::parse(&request.param())?).await?,
    }))
}
