//! All that is stored under the master key.

use turnstr_protocol::keys::master::MasterKey;
use zeroize::Zeroizing;

use crate::state::store::engine::sql::{Cell, Param, params};
use crate::state::store::{Fault, Result, Tx};

/// The purpose of the vault for the table `secrets`.
pub(crate) const SECRETS: &str = "secrets";
/// The hosted signer's own key, once it is no longer the one that the master key gives.
pub(crate) const SIGNER_IDENTITY: &str = "signer";

/// A table with a column `sealed`.
struct Sealed {
    table: &'static str,
    /// The column that names a row, and so is the label of what it holds.
    label: &'static str,
    vault: &'static str,
}

const ALL: [Sealed; 4] = [
    Sealed { table: "signing_keys", label: "id", vault: "signing keys" },
    Sealed { table: "oidc_keys", label: "id", vault: "signing keys" },
    Sealed { table: "hosted_keys", label: "name", vault: "hosted keys" },
    Sealed { table: "secrets", label: "name", vault: SECRETS },
];

enum Label {
    Id(uuid::Uuid),
    Name(String),
}

impl Label {
    fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Id(id) => id.as_bytes(),
            Self::Name(name) => name.as_bytes(),
        }
    }
}

impl Tx<'_> {
    pub fn secret(&mut self, name: &str) -> Result<Option<Vec<u8>>> {
        self.row("SELECT sealed FROM secrets WHERE name = ?1", &params![name])
    }

    /// Returns the one that is stored, which may be an earlier one.
    pub fn add_secret(&mut self, name: &str, sealed: &[u8]) -> Result<Vec<u8>> {
        self.execute(
            "INSERT INTO secrets VALUES (?1, ?2) ON CONFLICT DO NOTHING",
            &params![name, sealed],
        )?;
        Ok(self.secret(name)?.unwrap_or_default())
    }

    /// Stores `new` if what is stored is still `old`. Returns what is stored then.
    pub fn swap_secret(&mut self, name: &str, old: Option<&[u8]>, new: &[u8]) -> Result<Vec<u8>> {
        if let Some(old) = old {
            self.execute(
                "UPDATE secrets SET sealed = ?3 WHERE name = ?1 AND sealed = ?2",
                &params![name, old, new],
            )?;
        }
        self.add_secret(name, new)
    }

    fn open_all(
        &mut self,
        Sealed { table, label, vault }: &Sealed,
        master: &MasterKey,
    ) -> Result<Vec<(Label, Zeroizing<Vec<u8>>)>> {
        let (vault, query) = (
            master.vault(vault)?,
            format!("SELECT {label}, sealed FROM {table} WHERE length(sealed) > 0"),
        );
        let open = |row: Vec<Cell>| {
            let (label, sealed) = match <[_; 2]>::try_from(row) {
                Ok([Cell::Text(name), Cell::Bytes(sealed)]) => (Label::Name(name), sealed),
                Ok([Cell::Bytes(id), Cell::Bytes(sealed)]) => {
                    (Label::Id(uuid::Uuid::from_slice(&id).unwrap_or_default()), sealed)
                }
                _ => return Err(Fault::Database(format!("a row of {table} is damaged"))),
            };
            match (vault.open(&sealed, label.as_bytes()), label) {
                (Some(plain), label) => Ok((label, plain)),
                (None, Label::Id(id)) => Err(unopened(table, &id.to_string())),
                (None, Label::Name(name)) => Err(unopened(table, &name)),
            }
        };
        self.sql.each(&query, &[&[]])?.into_iter().flatten().map(open).collect()
    }

    pub(super) fn expect_sealed_open(&mut self, master: &MasterKey) -> Result<()> {
        for sealed in &ALL {
            self.open_all(sealed, master)?;
        }
        Ok(())
    }

    /// Returns how many.
    pub(crate) fn reseal(&mut self, old: &MasterKey, new: &MasterKey) -> Result<usize> {
        let mut count = 0;
        for sealed in &ALL {
            let statement =
                format!("UPDATE {} SET sealed = ?2 WHERE {} = ?1", sealed.table, sealed.label);
            let vault = new.vault(sealed.vault)?;
            for (label, plain) in self.open_all(sealed, old)? {
                let name = match &label {
                    Label::Id(id) => Param::Uuid(id),
                    Label::Name(name) => Param::Text(Some(name)),
                };
                self.execute(
                    &statement,
                    &[name, Param::Bytes(&vault.seal(&plain, label.as_bytes())?)],
                )?;
                count += 1;
            }
        }
        Ok(count)
    }
}

fn unopened(table: &str, name: &str) -> Fault {
    Fault::Database(format!(
        "the key `{name}` in the table {table} cannot be opened; restore that row from a backup, or delete it"
    ))
}
