//! What one name may hold, given the changes that its only writer has begun and has synced.

use std::ops::Range;

use crate::harness::noise;

/// Divides the block size, so no page is ever half overwritten.
pub(crate) const PAGE: usize = 4096;
const LABEL_BYTES: usize = 40;

#[derive(Debug, Clone)]
struct Content {
    /// The version that created the file. Overwriting keeps this, and the length.
    created: usize,
    len: usize,
    /// The version that last wrote each page.
    pages: Vec<usize>,
}

pub(crate) struct Ledger {
    number: usize,
    /// By version; `None` where the name is absent.
    states: Vec<Option<Content>>,
    synced: usize,
}

impl Ledger {
    pub(crate) fn new(number: usize) -> Self {
        Self { number, states: vec![None], synced: 0 }
    }

    /// The oldest version that a read may see if it begins now.
    pub(crate) fn synced(&self) -> usize {
        self.synced
    }

    pub(crate) fn note_synced(&mut self) {
        self.synced = self.states.len() - 1;
    }

    /// Whether the last change may or may not have happened.
    pub(crate) fn is_in_doubt(&self) -> bool {
        self.synced < self.states.len() - 1
    }

    /// `None` if the name is absent or in doubt.
    pub(crate) fn known_pages(&self) -> Option<usize> {
        self.states[self.synced].as_ref().filter(|_| !self.is_in_doubt()).map(|content| content.pages.len())
    }

    /// Returns the bytes of the new file.
    pub(crate) fn begin_replacing(&mut self, len: usize) -> Vec<u8> {
        let created = self.states.len();
        let content = Content { created, len, pages: vec![created; len.div_ceil(PAGE)] };
        let bytes = self.bytes(&content, 0..content.pages.len());
        self.states.push(Some(content));
        bytes
    }

    /// Returns the new bytes of those pages.
    pub(crate) fn begin_overwriting(&mut self, pages: Range<usize>) -> Vec<u8> {
        let mut content = self.states[self.synced].clone().unwrap();
        content.pages[pages.clone()].fill(self.states.len());
        let bytes = self.bytes(&content, pages);
        self.states.push(Some(content));
        bytes
    }

    pub(crate) fn begin_removing(&mut self) {
        self.states.push(None);
    }

    /// Judges a read that began when `oldest` was the synced version, and has just ended.
    pub(crate) fn check(&self, oldest: usize, found: Option<&[u8]>) -> Result<(), String> {
        let allowed = &self.states[oldest..];
        let fits = |found: &[u8], file: &Content| {
            let overwrites = || allowed.iter().flatten().filter(|content| content.created == file.created);
            let was_written = |(i, page)| overwrites().any(|content| self.bytes(content, i..i + 1) == page);
            file.len == found.len() && found.chunks(PAGE).enumerate().all(was_written)
        };
        let is_allowed = match found {
            None => allowed.iter().any(Option::is_none),
            Some(found) => allowed.iter().flatten().any(|file| fits(found, file)),
        };
        if is_allowed { Ok(()) } else { Err(self.complaint(oldest, found)) }
    }

    /// Judges what a replacement that failed has left under its temporary name.
    pub(crate) fn check_draft(&self, found: &[u8]) -> Result<(), String> {
        let mut begun = self.states[self.synced + 1..].iter().flatten();
        let is_prefix = begun.any(|content| self.bytes(content, 0..content.pages.len()).starts_with(found));
        if is_prefix { Ok(()) } else { Err(self.complaint(self.synced + 1, Some(found))) }
    }

    /// Each page starts with a label that says where it belongs, so that a wrong one explains itself.
    fn bytes(&self, content: &Content, pages: Range<usize>) -> Vec<u8> {
        let page = |i: usize| {
            let (number, version) = (self.number, content.pages[i]);
            let label = format!("file {number} version {version} page {i}");
            let mut page = format!("{label:LABEL_BYTES$}").into_bytes();
            page.extend(noise((number << 48 | version << 16 | i) as u64, PAGE - LABEL_BYTES));
            page.truncate(content.len - i * PAGE);
            page
        };
        pages.map(page).collect::<Vec<_>>().concat()
    }

    fn complaint(&self, oldest: usize, found: Option<&[u8]>) -> String {
        let allowed = &self.states[oldest..];
        let is_strange = |&(i, page): &(usize, &[u8])| {
            let mut long_enough = allowed.iter().flatten().filter(|content| i < content.pages.len());
            !long_enough.any(|content| self.bytes(content, i..i + 1) == page)
        };
        let label =
            |page: &[u8]| page[..page.len().min(LABEL_BYTES)].trim_ascii_end().escape_ascii().to_string();
        let strange = found.unwrap_or_default().chunks(PAGE).enumerate().filter(is_strange);
        format!(
            "file {} has length {:?} and starts with {:?}; the pages that fit no version from {oldest} on are {:?}; \
             those versions are {allowed:?}",
            self.number,
            found.map(<[u8]>::len),
            found.map(label),
            strange.map(|(i, page)| (i, label(page))).collect::<Vec<_>>(),
        )
    }
}

#[test]
fn the_ledger_refuses_what_is_lost_stale_or_never_written() {
    let mut ledger = Ledger::new(1);
    let old = ledger.begin_replacing(3 * PAGE);
    assert!(ledger.check(0, None).is_ok() && ledger.check_draft(&old[..5000]).is_ok());
    assert!(ledger.check_draft(&[0; 5000]).is_err());
    ledger.note_synced();
    assert!(ledger.check(1, None).is_err() && ledger.check(1, Some(&old[..PAGE])).is_err());

    let mut new = ledger.begin_overwriting(0..3);
    let half_done = [&new[..PAGE], &old[PAGE..]].concat();
    assert!([&old, &half_done, &new].iter().all(|found| ledger.check(1, Some(found)).is_ok()));
    ledger.note_synced();
    assert!([&old, &half_done].iter().all(|found| ledger.check(2, Some(found)).is_err()));
    new[9000] ^= 1;
    assert!(ledger.check(2, Some(&new)).is_err());

    let other = ledger.begin_replacing(3 * PAGE);
    assert!(ledger.check(1, Some(&[&old[..PAGE], &other[PAGE..]].concat())).is_err(), "a rename is atomic");
}
