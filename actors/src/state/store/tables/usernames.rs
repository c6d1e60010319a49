//! The names that operators have given to accounts. All other accounts have a derived one.

use turnstr_protocol::Code;
use uuid::Uuid;

use super::change::Change;
use crate::base::bounds::USERNAMES;
use crate::state::store::engine::sql::params;
use crate::state::store::{Result, Tx};

impl Tx<'_> {
    pub fn rename(&mut self, account: Uuid, name: &str) -> Result<()> {
        self.lock("usernames")?;
        let owner: Option<Uuid> =
            self.row("SELECT account FROM usernames WHERE name = ?1", &params![name])?;
        if owner.is_some_and(|owner| owner != account) {
            let why =
                "that name is or was another account's, and apps may still hold data under it";
            return Err(Code::Conflict.because(why).into());
        }
        let others = "SELECT count(*) FROM usernames WHERE is_current = 1 AND account <> ?1";
        if self.count(others, &params![account])? >= USERNAMES.get() as u64 {
            let why = format!("{} accounts have been renamed already", USERNAMES.get());
            return Err(Code::Conflict.because(why).into());
        }
        self.execute("UPDATE usernames SET is_current = 0 WHERE account = ?1", &params![account])?;
        self.changes.push(Change::Username(account, Some(name.into())));
        let statement = "INSERT INTO usernames VALUES (?1, ?2, 1) ON CONFLICT (name) DO UPDATE SET is_current = 1";
        self.execute(statement, &params![name, account])
    }

    pub(super) fn retire_username(&mut self, account: Uuid) -> Result<()> {
        self.changes.push(Change::Username(account, None));
        self.execute("UPDATE usernames SET is_current = 0 WHERE account = ?1", &params![account])
    }

    pub(super) fn usernames(&mut self) -> Result<Vec<(Uuid, String)>> {
        self.rows("SELECT account, name FROM usernames WHERE is_current = 1", &[])
    }
}
