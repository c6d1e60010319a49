//! Commands that handle a private key. None takes one as an argument, where other users could see it.

use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use clap::Args;
use nostr::prelude::Keys;
use serde_json::{Value, json};
use turnstr_actors::base::clock;
use turnstr_actors::base::data_dir::read_secret;
use turnstr_protocol::Secret;
use turnstr_protocol::keys::{private_key, pubkey};
use turnstr_protocol::proof::nip98;
use turnstr_protocol::text::decode_file;
use turnstr_protocol::web::origin::RequestUrl;

/// The private key (nsec or hex) comes from --key-file, or else from TURNSTR_SECRET_KEY.
#[derive(Args)]
pub struct Nip98 {
    /// The whole URL of the request, with its query
    url: String,
    /// The default is GET, or POST when there is a body
    #[arg(long, short = 'X')]
    method: Option<String>,
    /// Sign the hash of this body
    #[arg(long, value_name = "TEXT", conflicts_with = "body_file")]
    body: Option<String>,
    /// Sign the hash of this file's bytes
    #[arg(long, value_name = "FILE")]
    body_file: Option<PathBuf>,
    #[command(flatten)]
    key: KeySource,
}

#[derive(Args)]
pub struct KeySource {
    /// A file with the private key. Without it, the key is in TURNSTR_SECRET_KEY
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// The password of an ncryptsec
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
}

impl KeySource {
    pub fn is_named(&self) -> bool {
        self.key_file.is_some() || std::env::var_os("TURNSTR_SECRET_KEY").is_some()
    }

    pub fn open(&self) -> Result<Keys> {
        let key = match &self.key_file {
            Some(file) => secret_in(file)?,
            None => Secret::new(
                std::env::var("TURNSTR_SECRET_KEY")
                    .ok()
                    .context("give a private key with --key-file or in TURNSTR_SECRET_KEY")?,
            ),
        };
        let password = self.password_file.as_deref().map(secret_in).transpose()?;
        private_key::parse(&key, password.as_ref()).map_err(anyhow::Error::msg)
    }
}

impl Nip98 {
    pub fn run(self) -> Result<()> {
        let url = self.url.trim();
        RequestUrl::parse(url)
            .context("the URL must be whole, as in https://auth.example.com/v1/me")?;
        let keys = self.key.open()?;
        let body = self
            .body_file
            .map(|file| {
                std::fs::read(&file).with_context(|| format!("cannot read {}", file.display()))
            })
            .transpose()?;
        let body = body.or(self.body.map(String::into_bytes));
        let method =
            self.method.unwrap_or_else(|| if body.is_some() { "POST" } else { "GET" }.into());
        crate::terminal::print(nip98::header(
            &keys,
            &method.trim().to_ascii_uppercase(),
            url,
            body.as_deref(),
            clock::now().unix(),
        )?);
        Ok(())
    }
}

#[derive(Args)]
pub struct KeyFile {
    /// The file to make, for `secret_file`
    file: PathBuf,
    /// A file with the password that encrypts it (NIP-49)
    #[arg(long, value_name = "FILE")]
    password_file: PathBuf,
}

impl KeyFile {
    pub fn import(&self) -> Result<Value> {
        let mut input = zeroize::Zeroizing::new(Vec::new());
        std::io::stdin().take(4096).read_to_end(&mut input)?;
        let text =
            Secret::new(decode_file(&input).map_err(|why| anyhow!("cannot read the key: {why}"))?);
        self.write(
            &private_key::parse(&text, Some(&secret_in(&self.password_file)?))
                .map_err(anyhow::Error::msg)?,
        )
    }

    pub fn write(&self, keys: &Keys) -> Result<Value> {
        let sealed = private_key::encrypt(keys, &secret_in(&self.password_file)?)
            .context("cannot encrypt the key")?;
        let file =
            std::fs::OpenOptions::new().write(true).create_new(true).mode(0o600).open(&self.file);
        let written =
            file.and_then(|mut file| writeln!(file, "{sealed}").and_then(|()| file.sync_all()));
        written.with_context(|| format!("cannot make {}", self.file.display()))?;
        Ok(
            json!({"file": self.file, "npub": pubkey::npub(&keys.public_key()), "pubkey": keys.public_key()}),
        )
    }
}

fn secret_in(file: &Path) -> Result<Secret> {
    read_secret(file).with_context(|| format!("cannot read {}", file.display()))
}
