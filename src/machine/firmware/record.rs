//! Builds the little-endian structures that firmware leaves in memory.

#[derive(Clone, Default)]
pub struct Record(pub Vec<u8>);

impl Record {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn size(&self) -> u32 {
        self.0.len() as u32
    }

    pub fn bytes(mut self, bytes: impl AsRef<[u8]>) -> Self {
        self.0.extend_from_slice(bytes.as_ref());
        self
    }

    pub fn u8(self, value: u8) -> Self {
        self.bytes([value])
    }

    pub fn u16(self, value: u16) -> Self {
        self.bytes(value.to_le_bytes())
    }

    pub fn u32(self, value: u32) -> Self {
        self.bytes(value.to_le_bytes())
    }

    pub fn u64(self, value: u64) -> Self {
        self.bytes(value.to_le_bytes())
    }

    /// Text with a terminating zero.
    pub fn string(self, text: &str) -> Self {
        self.bytes(text).u8(0)
    }

    /// Adds zeros, so that the next field lies at `offset`.
    pub fn at(mut self, offset: usize) -> Self {
        debug_assert!(offset >= self.0.len(), "fields must come in order");
        self.0.resize(offset, 0);
        self
    }

    pub fn align(self, alignment: usize) -> Self {
        let offset = self.0.len().next_multiple_of(alignment);
        self.at(offset)
    }

    /// Sets the byte at `offset` so that all bytes add up to zero.
    pub fn with_checksum(mut self, offset: usize) -> Self {
        self.0[offset] = self.0.iter().fold(self.0[offset], |rest, &byte| rest.wrapping_sub(byte));
        self
    }
}

impl AsRef<[u8]> for Record {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// For a structure that is a list of other structures.
impl FromIterator<Record> for Record {
    fn from_iter<I: IntoIterator<Item = Record>>(parts: I) -> Self {
        parts.into_iter().fold(Self::new(), Self::bytes)
    }
}
