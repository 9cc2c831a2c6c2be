//! What a mount knows of one directory: some names, some stretch of the listing, or all of it.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use casfs_protocol::namespace::{Cookie, Entry, Name};
use casfs_protocol::session::Listing;

use super::earlier_names::EarlierNames;

const NAME_BYTES: usize = 192;

#[derive(Default)]
pub(in crate::session) struct Directory {
    /// `None` is a name that is known not to exist.
    by_name: HashMap<Name, Option<Entry>>,
    by_cookie: BTreeMap<Cookie, Name>,
    /// Every entry with a cookie in this range is known.
    listed: Range<Cookie>,
    pub(super) earlier: Option<EarlierNames>,
}

impl Directory {
    pub(super) fn empty() -> Self {
        Self { listed: Cookie::FIRST..Cookie::END, ..Self::default() }
    }

    /// Where the part of the listing that is known from its start ends.
    pub(in crate::session) fn listed_to(&self) -> Cookie {
        if self.listed.contains(&Cookie::FIRST) { self.listed.end } else { Cookie::FIRST }
    }

    fn is_complete(&self) -> bool {
        self.listed == (Cookie::FIRST..Cookie::END)
    }

    pub(super) fn weight_bytes(&self) -> usize {
        self.by_name.len() * NAME_BYTES + self.earlier.as_ref().map_or(0, EarlierNames::weight_bytes)
    }

    /// The entry under `name`, or its absence. The outer `None` means that the mount does not know.
    pub(in crate::session) fn get(&self, name: &Name) -> Option<Option<Entry>> {
        let is_ruled_out = || {
            self.earlier
                .as_ref()
                .is_some_and(|earlier| self.names_known_to() == Cookie::END && !earlier.may_have(name))
        };
        self.by_name.get(name).copied().or_else(|| (self.is_complete() || is_ruled_out()).then_some(None))
    }

    /// Every name with a cookie before this is listed, or is among the earlier ones.
    pub(super) fn names_known_to(&self) -> Cookie {
        let up_to = self.earlier.as_ref().map_or(Cookie::FIRST, |earlier| earlier.up_to);
        if self.listed.contains(&up_to) { self.listed.end } else { up_to }
    }

    /// What still holds when the lease has gone. `next_cookie` is the one that the next new name will get.
    pub(super) fn into_earlier(self, next_cookie: Cookie) -> EarlierNames {
        let up_to = self.names_known_to().min(next_cookie);
        let mut earlier = self.earlier.unwrap_or_default();
        self.by_cookie.values().for_each(|name| earlier.add(name));
        earlier.up_to = up_to;
        earlier
    }

    /// Up to `most` entries from `from` on. The page is empty only at the end of the directory. If the entries
    /// are not known, the error says where to fetch them from.
    pub(in crate::session) fn page(&self, from: Cookie, most: usize) -> Result<Vec<(Name, Entry)>, Cookie> {
        if !self.listed.contains(&from) {
            return Err(from);
        }
        let names = self.by_cookie.range(from..self.listed.end).take(most);
        let page: Vec<_> =
            names.filter_map(|(_, name)| Some((name.clone(), (*self.by_name.get(name)?)?))).collect();
        if page.is_empty() && self.listed.end != Cookie::END { Err(self.listed.end) } else { Ok(page) }
    }

    /// The entries that are known within `range`, in order.
    pub(in crate::session) fn known(&self, range: Range<Cookie>) -> impl DoubleEndedIterator<Item = Entry> {
        self.by_cookie.range(range).filter_map(|(_, name)| *self.by_name.get(name)?)
    }

    pub(super) fn put(&mut self, name: Name, entry: Entry) {
        self.by_cookie.insert(entry.cookie, name.clone());
        self.by_name.insert(name, Some(entry));
    }

    pub(super) fn remove(&mut self, name: &Name, entry: Entry) {
        self.by_cookie.remove(&entry.cookie);
        if self.is_complete() {
            self.by_name.remove(name);
        } else {
            self.by_name.insert(name.clone(), None);
        }
    }

    /// Takes in the committed state of a name.
    pub(super) fn learn(&mut self, name: Name, entry: Option<Entry>) {
        match (self.get(&name), entry) {
            (Some(_), _) => {}
            (None, Some(entry)) => self.put(name, entry),
            (None, None) => _ = self.by_name.insert(name, None),
        }
    }

    pub(super) fn learn_listing(&mut self, Listing { from, to, entries, .. }: Listing) {
        entries.into_iter().for_each(|(name, entry)| self.learn(name, Some(entry)));
        let adjoins = !self.listed.is_empty() && from <= self.listed.end && self.listed.start <= to;
        self.listed = if adjoins { self.listed.start.min(from)..self.listed.end.max(to) } else { from..to };
    }
}

#[cfg(test)]
mod tests {
    use casfs_protocol::Inode;
    use casfs_protocol::namespace::Kind;

    use super::*;

    #[test]
    fn earlier_names_rule_a_name_out_only_once_all_later_ones_are_listed() {
        let [old, added, never] = [b"a", b"b", b"c"].map(|name| Name::new(name).unwrap());
        let entry = |cookie| Entry { inode: Inode(7), kind: Kind::File, cookie: Cookie(cookie) };
        let mut before = Directory::empty();
        before.put(old.clone(), entry(2));
        let mut after = Directory { earlier: Some(before.into_earlier(Cookie(3))), ..Directory::default() };
        let listing = |from, to, entries| Listing { dir: Inode(1), from: Cookie(from), to, entries };
        after.learn_listing(listing(4, Cookie::END, Vec::new()));
        assert_eq!((after.get(&never), after.names_known_to()), (None, Cookie(3)));
        after.learn_listing(listing(3, Cookie(4), vec![(added.clone(), entry(3))]));
        assert_eq!(
            [&old, &added, &never].map(|name| after.get(name)),
            [None, Some(Some(entry(3))), Some(None)]
        );
        let again = after.into_earlier(Cookie(4));
        assert!(again.up_to == Cookie(4) && again.may_have(&old) && again.may_have(&added));
    }
}
