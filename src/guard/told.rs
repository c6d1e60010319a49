//! What an app is told about its caller.

use bytes::{Bytes, BytesMut};
use turnstr_actors::session::Identity;
use turnstr_protocol::keys::pubkey;
use turnstr_protocol::web::headers::Told;

use super::{Pass, Visit};
use crate::http::{Answer, Request};
use turnstr_protocol::people::profile::Profile;
use turnstr_protocol::policy::App;
use turnstr_protocol::web::user_headers::{Field, header_text};

/// What an app's mapped headers need beyond an identity.
pub(super) struct User {
    /// Only if the app is told of it.
    profile: Option<Box<Profile>>,
}

/// An app signs in whoever its mapped headers name. So a key that only a public path lets by is no
/// user, and one that is a user gets an account where the app needs it.
pub(super) async fn find_user(
    request: &Request<'_>,
    visit: &Visit<'_>,
    pass: &mut Pass,
) -> Answer<()> {
    let (app, policy) = (visit.app, pass.policy(request));
    let is_admitted =
        |identity: &Identity| app.permit_anywhere(&policy.member(identity.person())).is_ok();
    let is_user = pass.identity.as_ref().is_some_and(is_admitted);
    let Some(identity) = pass.identity.as_mut().filter(|_| is_user) else { return Ok(()) };
    if identity.account.is_none() && app.is_told(Field::needs_account) {
        Box::pin(request.pipeline().enrol(&request.caller, identity)).await?;
    }
    let mut user = User { profile: None };
    if app.is_told(Field::needs_profile) {
        // While the database is down, the user gets in without a profile.
        let found =
            Box::pin(request.gateway().accounts.profile(&request.caller, identity.pubkey)).await;
        user.profile = found.ok().flatten().map(|found| found.fields.into());
    }
    pass.user = Some(user);
    Ok(())
}

/// The app's mapped headers, from the values in `told`. They are empty where there is no user.
pub fn mapped<'a>(
    request: &'a Request,
    app: &'a App,
    pass: &'a Pass,
    told: &'a Told<Bytes>,
) -> impl Iterator<Item = (&'a str, Bytes)> {
    let value = move |field| {
        let (User { profile }, sessions) = (pass.user.as_ref()?, &request.gateway().sessions);
        let account = pass.identity.as_ref()?.account;
        Some(match field {
            Field::Pubkey => told.pubkey.clone(),
            Field::Npub => told.npub.clone(),
            Field::Account => told.account.clone(),
            Field::Groups => told.groups.clone(),
            Field::Username => sessions.username(&account?).into(),
            Field::Email => sessions.email(&account?).into(),
            Field::Name => header_text(profile.as_ref()?.name.as_deref()?).into(),
            Field::Nip05 => header_text(profile.as_ref()?.nip05.as_deref()?).into(),
        })
    };
    app.headers.iter().map(move |(name, field)| (name.as_str(), value(*field).unwrap_or_default()))
}

/// The values of the identity headers, cut from one allocation.
pub fn told(request: &Request, pass: &Pass) -> Told<Bytes> {
    let method = Bytes::from_static(request.caller.via.get().name().as_bytes());
    let Some(identity @ Identity { pubkey, account, payload, .. }) = &pass.identity else {
        return Told { method, ..Told::default() };
    };
    let mut buffer = BytesMut::with_capacity(256);
    let mut cut = |text: &[u8]| {
        buffer.extend_from_slice(text);
        buffer.split().freeze()
    };
    Told {
        pubkey: cut(hex::Buffer::<32>::new().format(pubkey.as_bytes()).as_bytes()),
        npub: cut(&pubkey::npub_bytes(pubkey)),
        account: account.map_or_else(Bytes::new, |account| {
            cut(account.hyphenated().encode_lower(&mut [0; 36]).as_bytes())
        }),
        groups: match &*pass.policy(request).member(identity.person()).groups {
            [] => Bytes::new(),
            groups => cut(groups.join(",").as_bytes()),
        },
        method,
        payload: payload.map_or_else(Bytes::new, |payload| payload.to_hex().into()),
    }
}
