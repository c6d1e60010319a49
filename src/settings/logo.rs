//! The picture that `ui.logo` names.

use bytes::Bytes;
use turnstr_actors::base::data_dir::read_capped;
use turnstr_actors::base::settings::{Logo, Ui};

use crate::web::media_type;

const MAX_LOGO: u64 = 1 << 20;

pub struct LogoFile {
    pub media_type: &'static str,
    pub bytes: Bytes,
}

impl LogoFile {
    pub fn read(ui: &Ui) -> Result<Option<Self>, String> {
        let Some(Logo::File(file)) = &ui.logo else { return Ok(None) };
        let media_type = media_type(&file.to_string_lossy())
            .filter(|kind| kind.starts_with("image/"))
            .ok_or("ui.logo: expected an SVG, PNG, JPEG or WebP file")?;
        let bytes = read_capped(file, MAX_LOGO)
            .map_err(|error| format!("ui.logo: cannot read {}: {error}", file.display()))?;
        Ok(Some(Self { media_type, bytes: bytes.into() }))
    }
}
