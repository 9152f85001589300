//! Which disks the stripes of a wide pool take, and the order in which they are rebuilt.

use super::*;

fn filled(disks: usize, stripes: usize) -> (Scene, Ino) {
    let scene = Scene::new((disks, 64 << 20), (4, 2), 16 << 10);
    let ino = scene.fill(stripes);
    (scene, ino)
}

/// Takes steps until no stripe lies on all of `members`. Returns how many of the others
/// on the first of them have been rebuilt by then.
fn rebuilt_before(scene: &Scene, members: &[MemberId]) -> usize {
    let others = || scene.on_all_of(&members[..1]).len() - scene.on_all_of(members).len();
    let before = others();
    assert!(before > 20 && scene.on_all_of(members).len() > 8);
    while !scene.on_all_of(members).is_empty() {
        assert!(scene.step());
    }
    before - others()
}

#[test]
fn the_stripes_that_lack_two_blocks_are_rebuilt_first() {
    let (scene, _) = filled(12, 200);
    scene.set_plugged(5, false);
    scene.remove_dead(0);
    assert_eq!(rebuilt_before(&scene, &[0, 5]), 0);
    scene.finish_jobs();
    assert_eq!(scene.on_all_of(&[0]), []);
}

#[test]
fn a_rebuild_turns_to_them_when_a_second_disk_goes_and_after_a_crash() {
    let (scene, _) = filled(12, 300);
    scene.remove_dead(0);
    let before = scene.on_all_of(&[0]).len();
    while scene.on_all_of(&[0]).len() > before * 2 / 3 {
        assert!(scene.step());
    }
    scene.remove_dead(5);
    assert_eq!(rebuilt_before(&scene.after_power_cut(), &[0, 5]), 0);
    assert_eq!(rebuilt_before(&scene, &[0, 5]), 0);
    scene.finish_jobs();
    assert_eq!(scene.daemon.pool.roster().members.len(), 10);
}

#[test]
fn stripes_beyond_help_hold_up_no_others() {
    let (scene, _) = filled(12, 100);
    scene.remove_dead(0);
    scene.remove_dead(1);
    scene.set_plugged(2, false);
    let hopeless = scene.on_all_of(&[0, 1, 2]);
    scene.finish_jobs();
    assert!(!hopeless.is_empty());
    assert_eq!(
        [0, 1].map(|it| scene.on_all_of(&[it])),
        [hopeless.clone(), hopeless]
    );
    scene.set_plugged(2, true);
    scene.finish_jobs();
    assert_eq!(scene.daemon.pool.roster().members.len(), 10);
}

#[test]
fn a_dead_disk_of_twelve_keeps_all_the_others_busy() {
    let (scene, _) = filled(12, 800);
    let (before, lost) = (scene.placements(), scene.on_all_of(&[3]));
    scene.remove_dead(3);
    scene.finish_jobs();
    let after = scene.placements();
    let helpers = Vec::from_iter(
        lost.iter()
            .map(|id| before[id].member_set() - Members::of(3)),
    );
    let targets = Vec::from_iter(
        lost.iter()
            .map(|id| after[id].member_set() - before[id].member_set()),
    );
    for (sets, each, window) in [(helpers, 5, 16), (targets, 1, 64)] {
        let load = |member| sets.iter().filter(|it| it.contains(member)).count();
        let loads = Vec::from_iter(scene.daemon.pool.roster().voters().iter().map(load));
        println!("{loads:?}");
        assert!(
            loads
                .iter()
                .all(|load| (11 * load).abs_diff(each * sets.len()) < each * sets.len() / 4)
        );
        let used = |sets: &[Members]| sets.iter().fold(Members::NONE, |all, it| all | *it).len();
        assert!(sets.windows(window).all(|it| used(it) >= 10));
    }
}

#[test]
fn the_sets_of_disks_stop_growing() {
    for disks in [24, 55] {
        let (scene, ino) = filled(disks, 40 * disks);
        let sealed = scene.sets();
        scene.remove_dead(1);
        scene.finish_jobs();
        let (rebuilt, bay) = (scene.sets(), scene.machine.lock().install(64 << 20));
        membership::add(&scene.daemon.pool, scene.daemon.backing(bay)).unwrap();
        scene.finish_jobs();
        println!(
            "{disks} disks: {sealed}, {rebuilt} and {} sets",
            scene.sets()
        );
        assert!((4 * disks..8 * disks).contains(&sealed) && scene.sets() < 16 * disks);

        let pool = &scene.daemon.pool;
        let blocks = |member| {
            pool.read(|view| stripes::usage_of(view, member))
                .unwrap()
                .stripes
        };
        let counts = BTreeSet::from_iter(pool.roster().voters().iter().map(blocks));
        assert!(
            counts.last().unwrap() - counts.first().unwrap() < 64,
            "{counts:?}"
        );
        scene.check(ino, &noise(64 << 10).repeat(40 * disks));
    }
}

#[test]
fn each_view_has_its_own_counts() {
    let (scene, ino) = filled(8, 20);
    let (catalog, total) = (scene.daemon.pool.catalog(), |view: &View| {
        view.layouts()
            .unwrap()
            .values()
            .map(|it| it.stripes)
            .sum::<u64>()
    });
    let old = catalog.view().unwrap();
    let abandoned = catalog.prepare(|txn| {
        extents::unmap(txn, ino, 0..64 << 10, 1)?;
        Ok(total(txn))
    });
    assert_eq!(abandoned.unwrap().0, 19);
    assert_eq!(total(&catalog.view().unwrap()), 20);
    scene.delete("filler", ino);
    assert_eq!((total(&old), total(&catalog.view().unwrap())), (20, 0));
}
