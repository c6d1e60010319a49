//! The picture that `ui.logo` names.

use std::path::Path;

use bytes::Bytes;
use turnstr_actors::data_dir::read_capped;

use super::Ui;
use crate::web::media_type;

const MAX_LOGO: u64 = 1 << 20;

pub struct Logo {
    pub media_type: &'static str,
    pub bytes: Bytes,
}

impl Logo {
    pub fn read(ui: &Ui) -> Result<Option<Self>, String> {
        let Some(file) = ui.logo_file() else { return Ok(None) };
        let media_type = media_type(file)
            .filter(|kind| kind.starts_with("image/"))
            .ok_or("ui.logo: expected an SVG, PNG, JPEG or WebP file")?;
        let bytes = read_capped(Path::new(file), MAX_LOGO)
            .map_err(|error| format!("ui.logo: cannot read {file}: {error}"))?;
        Ok(Some(Self { media_type, bytes: bytes.into() }))
    }
}
