//! QR codes, for a page and for a terminal.

use fast_qr::{ECL, Module, QRBuilder, QRCode};

/// The blank border that scanners need, in modules.
const QUIET: usize = 4;

/// Links are long and screens are clean, so the least error correction gives the easiest scan.
fn encode(text: &str) -> Option<QRCode> {
    QRBuilder::new(text).ecl(ECL::L).build().ok()
}

fn rows(code: &QRCode) -> impl Iterator<Item = &[Module]> {
    code.data.chunks(code.size).take(code.size)
}

/// One stroke for each run of dark modules, which is a quarter the size of the crate's own SVG.
pub fn svg(text: &str) -> Option<String> {
    let code = encode(text)?;
    let (size, mut path) = (code.size + 2 * QUIET, String::with_capacity(3 * code.size.pow(2)));
    let numbers: Vec<_> = (0..size).map(|number| number.to_string()).collect();
    for (y, row) in (QUIET..).zip(rows(&code)) {
        let mut x = QUIET;
        for run in row.chunk_by(|one, next| one.value() == next.value()) {
            if run.first()?.value() {
                path.extend([
                    "M",
                    numbers.get(x)?,
                    " ",
                    numbers.get(y)?,
                    ".5h",
                    numbers.get(run.len())?,
                ]);
            }
            x += run.len();
        }
    }
    Some(format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {size} {size}" shape-rendering="crispEdges"><path fill="#fff" d="M0 0h{size}v{size}H0z"/><path stroke="#000" d="{path}"/></svg>"##
    ))
}

/// For light text on a dark background, with two modules in each character.
pub fn text(text: &str) -> Option<String> {
    let code = encode(text)?;
    let (rows, size): (Vec<_>, _) = (rows(&code).collect(), code.size + 2 * QUIET);
    let is_dark = |x: usize, y: usize| {
        let row = rows.get(y.wrapping_sub(QUIET));
        row.and_then(|row| row.get(x.wrapping_sub(QUIET))).is_some_and(|module| module.value())
    };
    let glyph = |x, y| match (is_dark(x, y), is_dark(x, y + 1)) {
        (false, false) => '█',
        (false, true) => '▀',
        (true, false) => '▄',
        (true, true) => ' ',
    };
    let line = |y| (0..size).map(|x| glyph(x, y)).collect::<String>();
    Some((0..size).step_by(2).map(line).collect::<Vec<_>>().join("\n"))
}
