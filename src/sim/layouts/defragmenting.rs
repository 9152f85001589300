//! Putting files in order that were written in random pieces.

use super::*;

#[test]
fn a_torrent_is_copied_once_when_it_has_gone_quiet() {
    let scene = Scene::usual();
    let (ino, written) = (scene.torrent("torrent", 8 * CAPACITY), scene.written());
    scene.wait(15);
    assert_eq!(scene.written(), written);
    scene.wait(6);
    assert_eq!((scene.spans(ino).len(), scene.placements().len()), (8, 8));
    assert_eq!(
        scene.written(),
        written + 8,
        "the cleaner has copied nothing"
    );
    assert!(scene.spans(ino).is_sorted_by_key(|span| span.extent.stripe));
    scene.check(ino, &noise(8 * CAPACITY));

    let calls = scene.machine.lock().calls;
    scene.wait(3600);
    assert!(!scene.has_rows() && scene.machine.lock().calls == calls);
}

#[test]
fn a_file_that_keeps_changing_holds_up_no_other() {
    let scene = Scene::usual();
    let [busy, done] = ["busy", "done"].map(|name| scene.torrent(name, CAPACITY));
    for _ in 0..10 {
        scene.write(busy, &noise(CAPACITY), [5]);
        scene.wait(5);
    }
    assert!(scene.spans(busy).len() > 100);
    assert_eq!(scene.spans(done).len(), 1);
}

#[test]
fn orderly_writes_small_files_and_deleted_ones_leave_no_row() {
    let (scene, bytes) = (Scene::usual(), noise(2 * CAPACITY));
    let [one, other] = ["one", "other"].map(|name| scene.create(name));
    for first in (0..256).step_by(32) {
        scene.write(one, &bytes, first..first + 32);
        scene.write(other, &bytes, first..first + 32);
    }
    scene.write(one, &bytes, 0..256);
    scene.torrent("small", 4 * PIECE);
    assert!(!scene.has_rows());
    let torrent = scene.torrent("torrent", 2 * CAPACITY);
    assert!(scene.has_rows());
    scene.delete("torrent", torrent);
    assert!(!scene.has_rows());
}

#[test]
fn an_image_is_rewritten_only_where_much_was_overwritten() {
    let (scene, bytes) = (Scene::usual(), noise(8 * CAPACITY));
    let ino = scene.create("image");
    scene.daemon.fs.write(ino, 0, &bytes, None).unwrap();
    scene.daemon.pool.commit(Flush::Seal).unwrap();
    let before = scene.placements();
    scene.write(ino, &bytes, (7..1024).step_by(64).rev());
    scene.wait(60);
    assert!(!scene.has_rows());
    assert_eq!(scene.written(), 9);

    scene.write(ino, &bytes, shuffled(128).iter().map(|piece| 256 + piece));
    scene.wait(60);
    assert_eq!(scene.written(), 11);
    assert!(
        scene
            .spans(ino)
            .iter()
            .any(|span| span.start == 2 * CAPACITY as u64 && span.len() == CAPACITY)
    );
    assert_eq!(
        scene
            .placements()
            .keys()
            .filter(|id| before.contains_key(id))
            .count(),
        7
    );
    scene.check(ino, &bytes);
}

#[test]
fn holes_stay_and_small_regions_share_a_stripe() {
    let (scene, mut bytes) = (Scene::usual(), noise(8 * CAPACITY));
    let ino = scene.create("sparse");
    bytes
        .chunks_mut(8 * PIECE)
        .for_each(|it| it[..7 * PIECE].fill(0));
    scene.write(ino, &bytes, shuffled(128).iter().map(|piece| 8 * piece + 7));
    scene.wait(60);
    let spans = scene.spans(ino);
    assert!(spans.len() == 128 && spans.is_sorted_by_key(|it| (it.extent.stripe, it.extent.at)));
    assert!(scene.placements().len() <= 2);
    scene.check(ino, &bytes);
}

#[test]
fn a_region_of_very_many_extents_takes_several_steps() {
    let (scene, bytes) = (Scene::usual(), noise(CAPACITY));
    let ino = scene.create("crumbs");
    for at in shuffled(2048).iter().map(|crumb| crumb * 64) {
        (scene.daemon.fs)
            .write(ino, at as u64, &bytes[at..][..64], None)
            .unwrap();
    }
    scene.daemon.pool.commit(Flush::Seal).unwrap();
    scene.wait(60);
    assert_eq!((scene.spans(ino).len(), scene.has_rows()), (4, false));
    scene.check(ino, &bytes);
}

#[test]
fn it_waits_while_the_pool_is_busy_degraded_or_short_of_room() {
    let scene = Scene::new((4, 4 << 20), (2, 2), BLOCK);
    let ino = scene.torrent("torrent", 2 * CAPACITY);
    let spans = scene.spans(ino);
    scene.daemon.clock().block_for(Duration::from_secs(60));
    while scene.daemon.jobs.step(Urgency::Busy).unwrap() {}
    assert_eq!(scene.spans(ino), spans);

    let available = scene.daemon.fs.disk_free().unwrap().available_bytes;
    let filler = scene.fill(available as usize / CAPACITY - 1);
    scene.wait(60);
    assert_eq!(scene.spans(ino), spans);

    scene.set_plugged(0, false);
    scene.delete("filler", filler);
    scene.daemon.pool.sync().unwrap();
    scene.wait(60);
    assert_eq!(scene.spans(ino), spans);
    scene.set_plugged(0, true);
    scene.finish_jobs();
    assert_eq!(scene.spans(ino).len(), 2);
}

#[test]
fn it_goes_on_after_a_power_cut_at_any_write() {
    let (start, bytes) = (Scene::usual(), noise(3 * CAPACITY));
    let ino = start.torrent("torrent", bytes.len());
    for calls in 0.. {
        let scene = start.after_power_cut();
        let at = scene.machine.lock().calls + calls;
        scene.machine.lock().doom = Some(Doom::InPlaceOf(at));
        while scene.daemon.jobs.step(Urgency::Idle) == Ok(true) && !scene.machine.lock().is_dead() {
        }
        let next = scene.after_power_cut();
        next.check(ino, &bytes);
        next.finish_jobs();
        assert_eq!(
            (next.spans(ino).len(), next.placements().len()),
            (3, 3),
            "{calls}"
        );
        assert!(
            next.written() <= start.written() + 4,
            "the cleaner has copied nothing"
        );
        next.check(ino, &bytes);
        if !scene.machine.lock().is_dead() {
            return assert!(calls > 50);
        }
    }
}

#[test]
fn bytes_that_cannot_be_read_stay_and_the_rest_moves() {
    let (scene, bytes) = (Scene::usual(), noise(4 * CAPACITY));
    let ino = scene.torrent("torrent", bytes.len());
    let broken = *scene.placements().keys().next().unwrap();
    for bay in &mut scene.machine.lock().bays {
        let name = bay
            .volume
            .files()
            .find(|it| it.ends_with(&block::file(broken)));
        let name = name.unwrap().to_owned();
        bay.volume.destroy(&name);
    }
    let before = scene.spans(ino);
    scene.wait(60);
    let in_broken = |spans: &[Span]| spans.iter().filter(|it| it.extent.stripe == broken).count();
    assert_eq!(in_broken(&scene.spans(ino)), in_broken(&before));
    assert!(!scene.has_rows() && scene.spans(ino).len() < before.len() / 2);
    for span in scene.spans(ino) {
        let found = scene.daemon.fs.read(ino, span.start, span.len()).ok();
        let expected =
            (span.extent.stripe != broken).then(|| &bytes[span.start as usize..][..span.len()]);
        assert!(found.as_deref() == expected);
    }
}

#[test]
fn a_scrub_finds_what_no_write_has_noted() {
    let scene = Scene::usual();
    let ino = scene.torrent("torrent", 2 * CAPACITY);
    let forget = |txn: &mut Transaction| {
        scattered::forget(txn, ino, 0);
        scattered::forget(txn, ino, CAPACITY as u64);
        Ok(())
    };
    scene.daemon.pool.change(forget).unwrap();
    scene.wait(60);
    assert!(scene.spans(ino).len() > 200);
    scene.daemon.jobs.start_scrub().unwrap();
    scene.finish_jobs();
    assert_eq!(scene.spans(ino).len(), 2);
}

#[test]
fn a_clone_is_put_in_order_and_what_only_a_snapshot_has_is_left() {
    let scene = Scene::usual();
    let (fs, bytes) = (&scene.daemon.fs, noise(CAPACITY));
    let (source, clone, deleted) = (
        scene.torrent("source", CAPACITY),
        scene.create("clone"),
        scene.torrent("deleted", CAPACITY),
    );
    fs.copy_range((source, 0), (clone, 0), u64::MAX).unwrap();
    crate::snapshots::commands::create(fs, b"old", None).unwrap();
    scene.delete("deleted", deleted);
    scene.daemon.jobs.start_scrub().unwrap();
    scene.wait(60);
    scene.wait(60);
    assert!(!scene.has_rows() && fs.locate(clone).unwrap().len() < 8);
    for ino in [source, clone, crate::ids::Dated::number(deleted, 0)] {
        scene.check(ino, &bytes);
    }
}
