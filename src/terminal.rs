//! Talking to whoever runs a command.

use std::fmt::Display;
use std::io::{IsTerminal, Write};

/// Unlike `println!`, this survives a closed pipe.
pub fn print(text: impl Display) {
    let _ = writeln!(std::io::stdout(), "{text}");
}
/// For what is no part of a command's output.
pub fn note(text: impl Display) {
    let _ = writeln!(std::io::stderr(), "{text}");
}

pub fn warn_of(warnings: &[impl Display]) {
    for warning in warnings {
        note(format_args!("warning: {warning}"));
    }
}

/// The `--yes` of a command that asks first.
#[derive(clap::Args, Clone, Copy)]
pub struct Consent {
    /// Do not ask first. Without a terminal, this is required
    #[arg(long, short)]
    yes: bool,
}

impl Consent {
    pub fn expect_possible(self) -> anyhow::Result<()> {
        anyhow::ensure!(
            self.yes || std::io::stdin().is_terminal(),
            "nothing was done, as there is no terminal to ask on; pass --yes to go ahead"
        );
        Ok(())
    }

    pub fn ask(self, question: impl Display) -> anyhow::Result<()> {
        self.expect_possible()?;
        if self.yes {
            return Ok(());
        }
        write!(std::io::stderr(), "{question} [y/N] ")?;
        let mut answer = String::new();
        std::io::stdin().read_line(&mut answer)?;
        anyhow::ensure!(
            matches!(answer.trim().to_ascii_lowercase().as_str(), "y" | "yes"),
            "nothing was done"
        );
        Ok(())
    }
}
