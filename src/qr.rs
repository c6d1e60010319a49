//! QR codes, for a page and for a terminal.

use qrcodegen::{Mask, QrCode, QrCodeEcc, QrSegment, Version};

/// The blank border that scanners need, in modules.
const QUIET: i32 = 4;

/// Links are long and screens are clean, so the smallest code gives the easiest scan. Any mask
/// can be read, and choosing among them would cost twenty times as much as all the rest.
fn encode(text: &str) -> Option<QrCode> {
    let (data, mask) = (QrSegment::make_segments(text), Some(Mask::new(0)));
    QrCode::encode_segments_advanced(&data, QrCodeEcc::Low, Version::MIN, Version::MAX, mask, true)
        .ok()
}

/// One stroke for each run of dark modules.
pub fn svg(text: &str) -> Option<String> {
    let code = encode(text)?;
    let (size, mut path) = (code.size() + 2 * QUIET, String::with_capacity(8192));
    let numbers: Vec<_> = (0..size).map(|number| number.to_string()).collect();
    let number = |number: i32| numbers.get(number as usize).map_or("", String::as_str);
    for y in 0..code.size() {
        let mut start = 0;
        // What lies outside the code is light, and so ends the last run.
        for x in (0..=code.size()).filter(|&x| !code.get_module(x, y)) {
            if x > start {
                let (left, top) = (number(start + QUIET), number(y + QUIET));
                path.extend(["M", left, " ", top, ".5h", number(x - start)]);
            }
            start = x + 1;
        }
    }
    Some(format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {size} {size}" shape-rendering="crispEdges"><path fill="#fff" d="M0 0h{size}v{size}H0z"/><path stroke="#000" d="{path}"/></svg>"##
    ))
}

/// For light text on a dark background, with two modules in each character.
pub fn text(text: &str) -> Option<String> {
    let code = encode(text)?;
    let size = code.size() + 2 * QUIET;
    let is_dark = |x, y| code.get_module(x - QUIET, y - QUIET);
    let glyph = |x, y| match (is_dark(x, y), is_dark(x, y + 1)) {
        (false, false) => '█',
        (false, true) => '▀',
        (true, false) => '▄',
        (true, true) => ' ',
    };
    let line = |y| (0..size).map(|x| glyph(x, y)).collect::<String>();
    Some((0..size).step_by(2).map(line).collect::<Vec<_>>().join("\n"))
}
