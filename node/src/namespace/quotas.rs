//! Counts what is under each quota.
//!
//! Each inode is charged to the innermost quota of the directory that it last got a name in, and through that to those above.
//! When a directory comes under another quota, it joins a queue, and its entries follow in steps. That is how a new
//! quota counts a tree that is in use, and how a removed one lets go of it.

use casfs_protocol::Inode;
use casfs_protocol::manage::ManageError;
use casfs_protocol::namespace::{Attr, Content, Cookie, Entry, Kind};
use casfs_protocol::quota::{Limits, MAX_QUOTAS, Quota, QuotaVersion, Usage};

use super::{CHARGED, CHORE_ROWS, Namespace, QUOTA, Rows, UNCOUNTED};
use crate::NodeError;
use crate::storage::kv::key;

const LINKS_CONSIDERED: usize = 64;

/// What is charged, and how much of it has no name.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Charge {
    used: Usage,
    unlinked: Usage,
}

impl Namespace {
    /// `None` while there are no quotas.
    pub(crate) fn quota_version(&self) -> Option<QuotaVersion> {
        (self.totals.quotas > 0).then_some(self.totals.quota_version)
    }

    pub(crate) fn is_counting(&self) -> bool {
        !self.totals.uncounted.is_empty()
    }

    pub(crate) fn quota(&self, dir: Inode) -> Result<Option<Quota>, NodeError> {
        self.kv.get(&key(QUOTA, &[dir.0]))
    }

    /// Those that have limits.
    pub(crate) fn quotas(&self, from: Inode) -> Result<impl Rows<Quota> + '_, NodeError> {
        let rows = self.kv.scan(&key(QUOTA, &[from.0]), &[QUOTA + 1])?;
        Ok(rows.filter(|row| row.as_ref().map_or(true, |quota: &Quota| quota.limits.are_set())))
    }

    /// The quota of `dir`, and those above it.
    pub(super) fn chain(&self, mut dir: Option<Inode>) -> Result<Vec<Quota>, NodeError> {
        let mut chain = Vec::new();
        while let Some(quota) = dir.map(|dir| self.quota(dir)).transpose()?.flatten() {
            debug_assert!((chain.len() as u64) < self.totals.quota_rows, "quotas contain each other");
            dir = quota.outer;
            chain.push(quota);
        }
        Ok(chain)
    }

    /// The limits on a file, or on what is put into a directory, from the innermost on.
    pub(crate) fn limits_on(&self, inode: Inode) -> Result<Vec<Quota>, NodeError> {
        let mut above = inode;
        // A directory that the count has yet to reach is under the quotas above it all the same.
        while self.is_counting()
            && above != Inode::ROOT
            && self.quota(above)?.is_none_or(|quota| !quota.limits.are_set())
        {
            let Some(Attr { content: Content::Directory { parent, .. }, links: 1.., .. }) =
                self.attr(above)?
            else {
                break;
            };
            above = parent;
        }
        let chain = self.chain(self.quota_within(above)?)?;
        Ok(chain.into_iter().filter(|quota| quota.limits.are_set()).collect())
    }

    pub(super) fn charged_to(&self, inode: Inode) -> Result<Option<Inode>, NodeError> {
        self.kv.get(&key(CHARGED, &[inode.0]))
    }

    fn quota_within(&self, dir: Inode) -> Result<Option<Inode>, NodeError> {
        match self.quota(dir)? {
            Some(quota) if quota.limits.are_set() => Ok(Some(dir)),
            _ => self.charged_to(dir),
        }
    }

    fn charge_of(&self, attr: Option<&Attr>) -> Charge {
        let used = attr.map_or(Usage::NONE, |attr| Usage::of(attr, self.block_bytes()));
        Charge { used, unlinked: if attr.is_some_and(|attr| attr.links == 0) { used } else { Usage::NONE } }
    }

    /// Replaces one charge by another, in `quota` and those above it.
    fn recharge(&mut self, quota: Option<Inode>, old: Charge, new: Charge) -> Result<(), NodeError> {
        for quota in self.chain(quota.filter(|_| old != new))? {
            let (used, unlinked) =
                (quota.used - old.used + new.used, quota.unlinked - old.unlinked + new.unlinked);
            self.put_quota(Quota { used, unlinked, ..quota });
        }
        Ok(())
    }

    /// The quota must have a row already, or be counted as one.
    fn put_quota(&mut self, quota: Quota) {
        if quota.limits.are_set() || quota.used.files > 0 {
            self.put_new(key(QUOTA, &[quota.dir.0]), &quota);
        } else {
            self.kv.remove(key(QUOTA, &[quota.dir.0]));
            self.totals.quota_rows -= 1;
        }
    }

    /// To be called before an inode gets these attributes, or is reaped.
    pub(super) fn charge_change(&mut self, inode: Inode, new: Option<&Attr>) -> Result<(), NodeError> {
        if self.totals.quota_rows == 0 {
            return Ok(());
        }
        if new.is_some_and(|new| new.kind() == Kind::Directory && new.links == 0) {
            let _ = self.set_quota(inode, Limits::default())?;
        }
        if let Some(quota) = self.charged_to(inode)? {
            self.recharge(Some(quota), self.charge_of(self.attr(inode)?.as_ref()), self.charge_of(new))?;
            if new.is_none() {
                self.kv.remove(key(CHARGED, &[inode.0]));
            }
        }
        Ok(())
    }

    /// `inode` is in `dir`, and belongs under its quota.
    pub(super) fn charge_under(&mut self, dir: Inode, inode: Inode) -> Result<(), NodeError> {
        if self.totals.quota_rows == 0 {
            return Ok(());
        }
        let quota = self.quota_within(dir)?;
        // Where the count lags behind two moves, an inode may still be charged to a quota that is now below it.
        if let Some(below) = self.chain(quota)?.into_iter().find(|quota| quota.outer == Some(inode)) {
            self.move_charge(below.dir, None)?;
            if let Some(Attr { content: Content::Directory { parent, .. }, .. }) = self.attr(below.dir)? {
                self.queue_for_counting(parent);
            }
        }
        if quota == Some(inode) {
            self.queue_for_counting(dir);
            return Ok(());
        }
        // A file with links on both sides of a quota's edge counts inside.
        if quota.is_none() && self.charged_to(inode)?.is_some() && self.has_several_links(inode)? {
            return self.charge_by_links(inode);
        }
        self.move_charge(inode, quota)
    }

    fn has_several_links(&self, inode: Inode) -> Result<bool, NodeError> {
        Ok(self.attr(inode)?.is_some_and(|attr| attr.kind() != Kind::Directory && attr.links > 1))
    }

    /// To be called when a name has been removed. A file that has others may have left its quota.
    pub(super) fn charge_without(&mut self, Entry { inode, kind, .. }: Entry) -> Result<(), NodeError> {
        if self.totals.quota_rows > 0 && kind != Kind::Directory && self.charged_to(inode)?.is_some() {
            self.charge_by_links(inode)?;
        }
        Ok(())
    }

    /// The file stays with its quota if one of its first links is there.
    fn charge_by_links(&mut self, file: Inode) -> Result<(), NodeError> {
        let quotas = self.parents(file)?.take(LINKS_CONSIDERED).map(|dir| self.quota_within(dir?));
        let quotas: Vec<_> = quotas.collect::<Result<_, _>>()?;
        if quotas.is_empty() || quotas.contains(&self.charged_to(file)?) {
            return Ok(());
        }
        self.move_charge(file, quotas.into_iter().flatten().next())
    }

    fn move_charge(&mut self, inode: Inode, to: Option<Inode>) -> Result<(), NodeError> {
        let (from, own) = (self.charged_to(inode)?, self.quota(inode)?);
        if from == to && own.is_none_or(|own| own.outer == to) {
            return Ok(());
        }
        let attr = self.attr(inode)?;
        let charge = self.charge_of(attr.as_ref());
        // The new quota comes first, so that one which has both is never empty in between.
        self.recharge(to.filter(|_| attr.is_some()), Charge::default(), charge)?;
        if let Some(own) = own {
            let below = Charge { used: own.used, unlinked: own.unlinked };
            self.recharge(to, Charge::default(), below)?;
            self.put_quota(Quota { outer: to, ..own });
            self.recharge(own.outer, below, Charge::default())?;
        }
        self.recharge(from, charge, Charge::default())?;
        match to.filter(|_| attr.is_some()) {
            Some(quota) => self.put_new(key(CHARGED, &[inode.0]), &quota),
            None => self.kv.remove(key(CHARGED, &[inode.0])),
        }
        let has_entries =
            attr.is_some_and(|attr| matches!(attr.content, Content::Directory { entries: 1.., .. }));
        if has_entries && own.is_none_or(|own| !own.limits.are_set()) {
            self.queue_for_counting(inode);
        }
        Ok(())
    }

    fn queue_for_counting(&mut self, dir: Inode) {
        self.put_new(key(UNCOUNTED, &[self.totals.uncounted.end]), &(dir, Cookie::FIRST));
        self.totals.uncounted.end += 1;
    }

    pub(super) fn set_quota(
        &mut self,
        dir: Inode,
        limits: Limits,
    ) -> Result<Result<(), ManageError>, NodeError> {
        let found = self.quota(dir)?;
        let had_limits = found.is_some_and(|quota| quota.limits.are_set());
        if limits.are_set() && !had_limits {
            if self.attr(dir)?.is_none_or(|attr| attr.kind() != Kind::Directory || attr.links == 0) {
                return Ok(Err(ManageError::NotFound));
            } else if self.totals.quotas >= MAX_QUOTAS {
                return Ok(Err(ManageError::TooManyQuotas));
            }
        }
        if limits.are_set() || had_limits {
            let (used, unlinked) = Default::default();
            let quota = found.unwrap_or(Quota { dir, limits, used, unlinked, outer: self.charged_to(dir)? });
            self.totals.quota_rows += u64::from(found.is_none());
            self.totals.quotas = self.totals.quotas + u64::from(limits.are_set()) - u64::from(had_limits);
            self.totals.quota_version = self.totals.quota_version.next();
            self.put_quota(Quota { limits, ..quota });
            self.start_indexing();
        }
        if limits.are_set() != had_limits {
            self.queue_for_counting(dir);
        }
        Ok(Ok(()))
    }

    pub(super) fn count_for_quotas(&mut self) -> Result<(), NodeError> {
        let mut budget = CHORE_ROWS;
        while budget > 0 && self.is_counting() {
            let first = key(UNCOUNTED, &[self.totals.uncounted.start]);
            let (dir, from): (Inode, Cookie) = self.kv.get(&first)?.unwrap_or_default();
            let entries: Vec<_> = self.listing(dir, from)?.take(budget).collect::<Result<_, _>>()?;
            entries.iter().try_for_each(|(_, entry)| self.charge_under(dir, entry.inode))?;
            if let Some((_, last)) = entries.get(budget - 1) {
                self.put_new(first, &(dir, last.cookie.next()));
            } else {
                self.kv.remove(first);
                self.totals.uncounted.start += 1;
            }
            budget = budget.saturating_sub(entries.len() + 1);
            if !self.is_counting() {
                self.totals.quota_version = self.totals.quota_version.next();
            }
        }
        Ok(())
    }
}
