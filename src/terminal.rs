//! Talking to whoever runs a command.

use std::fmt::Display;
use std::io::{IsTerminal, Write};

/// Unlike `println!`, this survives a closed pipe.
pub fn print(text: impl Display) {
    let _ = writeln!(std::io::stdout(), "{text}");
}
pub fn warn_of(warnings: &[impl Display]) {
    for warning in warnings {
        let _ = writeln!(std::io::stderr(), "warning: {warning}");
    }
}

/// The `--yes` of a command that asks first.
#[derive(clap::Args, Clone, Copy)]
pub struct Consent {
    /// Do not ask first. Without a terminal, nothing is asked anyway
    #[arg(long, short)]
    yes: bool,
}

impl Consent {
    pub fn ask(self, question: impl Display) -> anyhow::Result<()> {
        if self.yes || !std::io::stdin().is_terminal() {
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
