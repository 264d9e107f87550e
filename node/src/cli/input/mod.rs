//! Files as people save them, read in bounded memory. An error names its line.

mod decoder;
mod lines;
mod objects;
mod record;

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use encoding_rs::Encoding;
use indicatif::ProgressBar;
use xashard_client::Error;

pub use self::lines::Lines;
pub use self::objects::{Objects, depth};
pub use self::record::{Cell, Record};
use super::remote::unreadable;

const BUFFER_BYTES: usize = 64 << 10;

/// UTF-8, unless the file is damaged or in another encoding than was said.
pub type Text = BufReader<Box<dyn Read>>;

#[derive(clap::Args)]
pub struct Input {
    /// The file to read, or - for standard input
    #[arg(default_value = "-")]
    pub file: PathBuf,
    /// For a file that is neither UTF-8 nor UTF-16, such as windows-1252
    #[arg(long, value_parser = encoding, value_name = "NAME")]
    encoding: Option<&'static Encoding>,
}

impl Input {
    pub fn name(&self) -> String {
        if is_standard(&self.file) {
            "standard input".into()
        } else {
            self.file.display().to_string()
        }
    }

    /// `progress` counts the bytes read.
    pub fn open(&self, progress: &ProgressBar) -> Result<Text, Error> {
        if is_standard(&self.file) {
            return text(progress.wrap_read(io::stdin()), self.encoding);
        }
        let file = File::open(&self.file).map_err(|cause| unreadable(&self.file, &cause))?;
        if let Some(metadata) = file.metadata().ok().filter(|metadata| metadata.is_file()) {
            progress.set_length(metadata.len());
        }
        text(progress.wrap_read(file), self.encoding)
    }
}

/// Whether the path stands for standard input or output.
pub fn is_standard(file: &Path) -> bool {
    file == Path::new("-")
}

pub fn text(
    bytes: impl Read + 'static,
    encoding: Option<&'static Encoding>,
) -> Result<Text, Error> {
    Ok(BufReader::with_capacity(BUFFER_BYTES, decoder::to_utf8(bytes, encoding)?))
}

pub fn at_line(line: u64, problem: impl Display) -> Error {
    Error::invalid(format!("line {line}: {problem}"))
}

/// The next bytes, which are empty at the end.
pub fn peek(text: &mut Text) -> Result<&[u8], Error> {
    text.fill_buf().map_err(broken)
}

fn broken(cause: io::Error) -> Error {
    Error::invalid(format!("it cannot be read ({cause}): check the path"))
}

/// `bytes` start on line `first`.
fn utf8(bytes: &[u8], first: u64) -> Result<&str, Error> {
    str::from_utf8(bytes).map_err(|cause| {
        let breaks = memchr::memchr_iter(b'\n', &bytes[..cause.valid_up_to()]).count();
        at_line(
            first + breaks as u64,
            "the text is damaged, or neither UTF-8 nor UTF-16: save it as UTF-8, \
             or name its encoding, as in --encoding windows-1252",
        )
    })
}

fn encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or("no encoding has this name: try windows-1252, macintosh or shift_jis")
}
