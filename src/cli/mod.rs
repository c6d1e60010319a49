//! The command line.

mod admin_client;
mod check;
mod keys;
mod operate;
mod table;

use std::fmt::Display;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser, Subcommand};
use turnstr_actors::store;
use turnstr_protocol::text::without_private_keys;

use crate::terminal::print;
use crate::{bench, server, settings};

/// A Nostr authentication gateway: people sign in with their Nostr key, and one gateway guards many apps.
#[derive(Parser)]
#[command(version)]
struct Cli {
    /// The settings file: TOML, YAML or JSON
    #[arg(long, short, global = true, env = "TURNSTR_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway
    Serve,
    /// Check the settings, or explain a decision
    CheckConfig(check::Check),
    /// Print a NIP-98 Authorization value, for curl
    Nip98(keys::Nip98),
    /// Load-test a gateway
    Bench(bench::Options),
    /// List and revoke sessions
    Sessions(operate::Reporting<operate::Sessions>),
    /// Add, show and delete accounts; ban and unban keys
    Accounts(operate::Reporting<operate::Accounts>),
    /// List, rotate and withdraw the keys that sign tokens
    Keys(operate::Reporting<operate::Keys>),
    /// Make hosted keys, and pair clients with them
    Signer(operate::Reporting<operate::Signer>),
    /// Copy a stopped SQLite installation into the PostgreSQL at store.database_url
    Migrate,
    /// Copy a SQLite installation, which may be running, into a new data folder
    Backup { folder: PathBuf },
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

pub fn run() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        // A key typed in the wrong place must not be echoed.
        Err(error) if error.use_stderr() => return fail(error.render(), 2),
        Err(help) => help.exit(),
    };
    cli.execute()
        .map_or_else(|error| fail(format_args!("turnstr: {error:#}"), 1), |()| ExitCode::SUCCESS)
}

fn fail(message: impl Display, code: u8) -> ExitCode {
    let _ = writeln!(std::io::stderr(), "{}", without_private_keys(message.to_string().trim_end()));
    code.into()
}

impl Cli {
    fn execute(self) -> Result<()> {
        let (file, system) = (self.config.as_deref(), actix::System::new);
        match self.command {
            Command::Serve => system().block_on(server::serve(self.config)),
            Command::CheckConfig(check) => check.run(file),
            Command::Nip98(nip98) => nip98.run(),
            Command::Bench(options) => bench::run(&options),
            Command::Sessions(command) => command.run(file),
            Command::Accounts(command) => command.run(file),
            Command::Keys(command) => command.run(file),
            Command::Signer(command) => command.run(file),
            Command::Migrate => {
                let settings = settings::load(file)?.settings;
                settings
                    .store
                    .database_url
                    .as_ref()
                    .context("set store.database_url to the PostgreSQL to copy into")?;
                for (table, rows) in store::migrate(&settings.server.data_dir, &settings.store)? {
                    print(format_args!("{rows:>9}  {table}"));
                }
                print(
                    "Copied. Give every replica store.database_url, store.redis_url, and this installation's master key as store.master_key.",
                );
                Ok(())
            }
            Command::Backup { folder } => {
                let settings = settings::load(file)?.settings;
                anyhow::ensure!(
                    settings.store.database_url.is_none(),
                    "this gateway's data is in PostgreSQL; back it up with pg_dump"
                );
                store::backup(&settings.server.data_dir, &folder)?;
                print(format_args!(
                    "Copied to {}. To restore, use it as server.data_dir.",
                    folder.display()
                ));
                Ok(())
            }
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "turnstr", &mut script);
                print(String::from_utf8_lossy(&script));
                Ok(())
            }
        }
    }
}
