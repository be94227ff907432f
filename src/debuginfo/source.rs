//! The text of a source line, for the rare question that DWARF cannot answer.

use std::path::Path;

use super::SourceFrame;
use crate::files;

impl SourceFrame {
    /// None unless the file is where the compiler found it.
    pub fn source_line(&self) -> Option<String> {
        let path = Some(Path::new(self.file.as_ref()?)).filter(|path| path.is_absolute() && path.is_file())?;
        let index = self.line?.checked_sub(1)?;
        Some(files::read_text_lossy(path).ok()?.lines().nth(index as usize)?.to_owned())
    }
}
