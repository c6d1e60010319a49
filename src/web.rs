//! The pages and their scripts, which are built into the binary.

use bytes::Bytes;
use rust_embed::Embed;
use turnstr_protocol::keys::master::sha256;

#[derive(Embed)]
#[folder = "src/web"]
struct Folder;

pub struct File {
    pub media_type: &'static str,
    pub bytes: Bytes,
    pub hash: [u8; 32],
}

impl File {
    pub fn named(name: &str) -> Option<Self> {
        let (file, media_type) = (Folder::get(name)?, media_type(name)?);
        let bytes = match file.data {
            std::borrow::Cow::Borrowed(bytes) => Bytes::from_static(bytes),
            owned => owned.into_owned().into(),
        };
        Some(Self { media_type, bytes, hash: file.metadata.sha256_hash() })
    }
}

/// A page in the frame that all share. `NAME/index.html` is its content, and `NAME/main.js` its script.
#[derive(Clone, Copy)]
pub struct Page<'a> {
    name: &'static str,
    title: &'a str,
    class: &'static str,
    assets: &'static str,
}

impl<'a> Page<'a> {
    pub const fn new(name: &'static str, title: &'a str) -> Self {
        Self { name, title, class: "narrow", assets: "/assets" }
    }

    pub const fn wide(self) -> Self {
        Self { class: "wide", ..self }
    }

    /// For a page on an app's host, where only `/.turnstr/` reaches the gateway.
    pub const fn on_app_host(self) -> Self {
        Self { assets: "/.turnstr/assets", ..self }
    }

    /// A page that its script fills in.
    pub fn render(self) -> Option<File> {
        let html = self.fill(&[("scripted", "yes")])?;
        Some(File {
            media_type: media_type(".html")?,
            hash: sha256(html.as_bytes()),
            bytes: html.into(),
        })
    }

    /// Puts each value, as text, in the place of `{{NAME}}`. What stands between `{{#NAME}}` and
    /// `{{/NAME}}` is left out unless that value has text.
    pub fn fill(self, values: &[(&str, &str)]) -> Option<String> {
        let (frame, content) =
            (File::named("shared/frame.html")?, File::named(&format!("{}/index.html", self.name))?);
        let template = str::from_utf8(&frame.bytes)
            .ok()?
            .replace("{{content}}", str::from_utf8(&content.bytes).ok()?.trim_end());
        let own = [
            ("name", self.name),
            ("title", self.title),
            ("class", self.class),
            ("assets", self.assets),
        ];
        let value = |name: &str| {
            own.iter().chain(values).find(|(key, _)| *key == name).map_or("", |(_, value)| value)
        };
        let (mut html, mut rest) = (String::with_capacity(template.len()), template.as_str());
        while let Some((before, mark)) = rest.split_once("{{") {
            let (mark, after) = mark.split_once("}}")?;
            html.push_str(before);
            rest = match mark.strip_prefix('#') {
                Some(name) if value(name).is_empty() => {
                    after.split_once(&format!("{{{{/{name}}}}}"))?.1
                }
                _ => after,
            };
            push_text(&mut html, value(mark));
        }
        Some(html + rest)
    }
}

/// Escapes all but plain ASCII, so that a page can also travel in a header.
fn push_text(html: &mut String, text: &str) {
    for character in text.chars() {
        match character {
            ' '..='~' if !"&<>\"'".contains(character) => html.push(character),
            _ => html.push_str(&format!("&#{};", u32::from(character))),
        }
    }
}

pub fn media_type(name: &str) -> Option<&'static str> {
    Some(match name.rsplit_once('.')?.1.to_ascii_lowercase().as_str() {
        "html" => "text/html; charset=utf-8",
        "js" => "text/javascript; charset=utf-8",
        "css" => "text/css; charset=utf-8",
        "svg" => "image/svg+xml",
        "png" => "image/png",
        "jpg" | "jpeg" => "image/jpeg",
        "webp" => "image/webp",
        _ => return None,
    })
}
