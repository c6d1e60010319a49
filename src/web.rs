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

/// A page in the frame that all share. `NAME.html` is its content, and `NAME.js` its script.
#[derive(Clone, Copy)]
pub struct Page {
    name: &'static str,
    title: &'static str,
    class: &'static str,
    assets: &'static str,
}

impl Page {
    pub const fn new(name: &'static str, title: &'static str) -> Self {
        Self { name, title, class: "narrow", assets: "/assets" }
    }

    pub const fn wide(self) -> Self {
        Self { class: "wide", ..self }
    }

    /// For a page on an app's host, where only `/.turnstr/` reaches the gateway.
    pub const fn on_app_host(self) -> Self {
        Self { assets: "/.turnstr/assets", ..self }
    }

    pub fn render(self) -> Option<File> {
        let (frame, content) =
            (File::named("frame.html")?, File::named(&format!("{}.html", self.name))?);
        let html = str::from_utf8(&frame.bytes)
            .ok()?
            .replace("{{name}}", self.name)
            .replace("{{title}}", self.title)
            .replace("{{class}}", self.class)
            .replace("{{assets}}", self.assets)
            .replace("{{content}}", str::from_utf8(&content.bytes).ok()?.trim_end());
        Some(File { hash: sha256(html.as_bytes()), bytes: html.into(), ..frame })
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
