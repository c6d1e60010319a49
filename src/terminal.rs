//! Standard output.

use std::fmt::Display;
use std::io::Write;

/// Unlike `println!`, this survives a closed pipe.
pub fn print(text: impl Display) {
    let _ = writeln!(std::io::stdout(), "{text}");
}
