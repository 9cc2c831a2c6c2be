//! How long attributes and names may be cached, and who waits for them.

use super::*;

const FILE: (Inode, Kind) = (Inode(7), Kind::File);
const DIR: (Inode, Kind) = (Inode(8), Kind::Directory);
const LONG: Duration = Duration::from_secs(9);

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

#[test]
fn no_ttl_outlives_the_lease() {
    let mut kernel = KernelTtls::default();
    assert_eq!(
        [LONG, ms(30), ms(0)].map(|left| kernel.cache_attributes(FILE.0, left, Moment::default())),
        [ATTR_TTL, ms(30), ms(0)]
    );
    let name_ttls = [LONG, ms(30), ms(0)].map(|left| kernel.cache_name(DIR, true, left, Moment::default()));
    assert_eq!(name_ttls, [NAME_TTL, ms(30), ms(0)]);
}

#[test]
fn the_names_of_files_are_cached_only_in_a_quiet_directory() {
    let (mut kernel, now) = (KernelTtls::default(), Moment::default());
    assert_eq!(kernel.cache_name(FILE, false, LONG, now), ms(0));
    assert_eq!(kernel.name_ttl_here(FILE.0, now), ms(0), "nobody waits for a name that was not cached");
    assert_eq!(kernel.cache_name(DIR, false, LONG, now), NAME_TTL);
    assert_eq!(kernel.cache_name(FILE, true, LONG, now), NAME_TTL);

    let time = |seconds| Timestamp { seconds, nanos: 0 };
    assert_eq!([98, 99, 101].map(|changed| is_quiet(time(changed), time(100))), [true, false, false]);
}

#[test]
fn others_wait_longer_for_a_name_than_the_kernel_may_keep_it() {
    let (mut kernel, now) = (KernelTtls::default(), Moment(LONG));
    let ttl = kernel.cache_name(FILE, true, LONG, now);
    assert_eq!(kernel.name_ttl_here(FILE.0, now + ttl), MAX_NAME_TTL - ttl);
    assert_eq!(kernel.name_ttl_elsewhere(FILE.0, now), ms(0), "a mount does not wait for its own kernel");
}

#[test]
fn a_later_grant_never_shortens_the_wait_for_other_kernels() {
    let (mut kernel, now) = (KernelTtls::default(), Moment(LONG));
    kernel.note_cached_elsewhere(FILE.0, ms(200), now);
    kernel.note_cached_elsewhere(FILE.0, ms(10), now + ms(50));
    assert_eq!(kernel.name_ttl_elsewhere(FILE.0, now + ms(50)), ms(150));
    assert_eq!(kernel.name_ttl_elsewhere(FILE.0, now + ms(200)), ms(0));
}

#[test]
fn attributes_are_invalidated_only_while_the_kernel_may_use_them() {
    let (mut kernel, now) = (KernelTtls::default(), Moment(LONG));
    kernel.cache_attributes(FILE.0, ms(0), now);
    assert!(!kernel.has_attributes(FILE.0, now));
    let ttl = kernel.cache_attributes(FILE.0, LONG, now);
    assert_eq!([ttl, LONG].map(|later| kernel.has_attributes(FILE.0, now + later)), [true, false]);
    kernel.cache_acl(FILE.0);
    assert!(kernel.has_attributes(FILE.0, now + LONG));
}

#[test]
fn the_first_replies_after_another_mounts_change_are_neither_kept_nor_counted_on() {
    let (mut freshness, now) = (Freshness::default(), Moment(LONG));
    assert!(freshness.on_told(FILE.0, now));
    for (later, is_sure) in [(ms(5), false), (ms(500), true)] {
        freshness.mark_stale(FILE.0);
        assert_eq!([now, now + later].map(|at| freshness.on_told(FILE.0, at)), [false, is_sure]);
        assert_eq!(freshness.forget(FILE.0), is_sure);
    }
}
