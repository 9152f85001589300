//! Compression on real mounts.

use std::fs;
use std::os::unix::fs::FileExt;

use crate::support::{KIB, MIB, Pool, noise, prose, regenfs};

fn set(pool: &Pool, dir: &str, setting: &str) {
    fs::create_dir_all(pool.path(dir)).unwrap();
    regenfs(&[&"set", &pool.path(dir), &setting]).ok();
}

fn block_bytes(pool: &Pool) -> u64 {
    pool.sync();
    let files = (0..pool.disks.len()).flat_map(|disk| pool.block_files(disk));
    files.map(|it| it.metadata().unwrap().len()).sum()
}

fn is_plain(pool: &Pool, name: &str) -> bool {
    let ranges = pool.ranges_of(name);
    ranges.iter().all(|it| it["stored_length"].is_null())
}

#[test]
fn a_source_tree_takes_a_third_and_reads_back_without_a_disk() {
    let copy = concat!("cp -r '", env!("CARGO_MANIFEST_DIR"), "/src' tree");
    let compare = concat!("diff -r '", env!("CARGO_MANIFEST_DIR"), "/src' tree");
    let taken = ["off", "lz4", "zstd"].map(|method| {
        let mut pool = Pool::new(3, "--parity 1 --block-size 2M");
        set(&pool, "", &format!("compression={method}"));
        pool.sh(copy).ok();
        let (blocks, used) = (block_bytes(&pool), pool.figure("used_bytes"));
        assert!(
            (used * 3 / 2 * 99 / 100..used * 3 / 2 + 100 * KIB as u64).contains(&blocks),
            "{used} {blocks}"
        );
        assert_eq!(
            pool.run("status", &[]).ok().contains("a ratio of"),
            method != "off"
        );
        pool.unmount();
        pool.pull(0);
        pool.mount();
        pool.sh(compare).ok();
        used
    });
    assert!(
        taken[1] < taken[0] / 2 && taken[2] < taken[0] / 3,
        "{taken:?}"
    );
}

#[test]
fn data_that_shrinks_to_nothing_still_counts_for_its_blocks() {
    let pool = Pool::new(3, "--parity 1");
    set(&pool, "", "compression=zstd");
    fs::write(pool.path("zeros"), vec![0; 20 * MIB]).unwrap();
    assert_eq!(pool.figure("used_bytes") * 3 / 2, block_bytes(&pool));
}

#[test]
fn the_setting_is_inherited_and_spares_noise_and_whole_files() {
    let mut pool = Pool::new(3, "");
    set(&pool, "packed", "compression=zstd");
    set(&pool, "packed/exempt", "compression=off");
    set(&pool, "packed/films", "layout=whole");
    fs::create_dir(pool.path("packed/below")).unwrap();
    let files = [
        ("outside", prose(0, MIB), true),
        ("packed/below/text", prose(1, MIB), false),
        ("packed/noise", noise(2, MIB), true),
        ("packed/exempt/text", prose(3, MIB), true),
        ("packed/films/text", prose(4, MIB), true),
    ];
    for (name, bytes, plain) in &files {
        fs::write(pool.path(name), bytes).unwrap();
        assert_eq!(is_plain(&pool, name), *plain, "{name}");
    }
    let shown = regenfs(&[&"get", &pool.path("packed/below/text"), &"compression"]).ok();
    assert_eq!(shown, "compression=zstd\n");
    regenfs(&[&"set", &pool.path("packed"), &"compression=gzip"])
        .refused("give off, lz4, zstd or inherit");
    pool.remount();
    let (file, mut piece) = (fs::File::open(pool.path(files[1].0)).unwrap(), [0; 5000]);
    for offset in (0..MIB - 5000).rev().step_by(70_001) {
        file.read_exact_at(&mut piece, offset as u64).unwrap();
        assert!(piece == files[1].1[offset..][..5000]);
    }
    assert!(
        files
            .iter()
            .all(|(name, bytes, _)| fs::read(pool.path(name)).unwrap() == *bytes)
    );
}

#[test]
fn arrange_applies_it_to_old_data_and_the_jobs_keep_it() {
    let mut pool = Pool::new(4, "--data 2 --parity 1");
    let name = |number: u64| format!("docs/{}/{number}", number % 7);
    for number in 0..60 {
        fs::create_dir_all(pool.path(name(number)).parent().unwrap()).unwrap();
        fs::write(pool.path(name(number)), prose(number, 300_000)).unwrap();
    }
    pool.sh(r#""$R" snapshot create "$P" before; cp docs/0/0 docs/clone"#)
        .ok();
    let plain = block_bytes(&pool);
    set(&pool, "docs", "compression=zstd");
    assert_eq!(block_bytes(&pool), plain);
    assert!(
        pool.run("arrange", &[&"--dry-run"])
            .ok()
            .contains("about 17.")
    );
    assert!(pool.run("arrange", &[]).ok().contains("a ratio of"));
    assert!(
        pool.run("arrange", &[&"--dry-run"])
            .ok()
            .contains("about 0 B")
    );

    pool.run("reshape", &[&"--data", &"3"]).ok();
    assert!(block_bytes(&pool) < plain / 4);
    assert_eq!(pool.figure("uncompressed_bytes"), 60 * 300_000);
    pool.remount();
    assert!((0..60).all(|it| fs::read(pool.path(name(it))).unwrap() == prose(it, 300_000)));
    pool.sh(r#"diff -r -x clone docs "$S"/before/docs; cmp docs/clone docs/0/0"#)
        .ok();
    pool.assert_sound();

    set(&pool, "docs", "compression=inherit");
    assert!(
        pool.run("arrange", &[])
            .ok()
            .contains("No file is compressed")
    );
    assert_eq!(pool.figure("used_bytes"), 60 * 300_000);
}

#[test]
#[ignore = "needs root"]
fn a_pool_takes_more_than_df_promised_and_gives_it_back() {
    let pool = Pool::on_loop_disks(&[24; 3], "--parity 1 --block-size 512K");
    set(&pool, "", "compression=lz4");
    let (promised, mut count) = (pool.figure("available_bytes"), 0);
    let error = loop {
        assert!(count < 400, "it never fills");
        match fs::write(pool.path(count.to_string()), prose(count, MIB)) {
            Ok(()) => count += 1,
            Err(error) => break error,
        }
    };
    assert_eq!(error.kind(), std::io::ErrorKind::StorageFull);
    assert!(
        count * MIB as u64 > 2 * promised,
        "{count} MiB in {promised}"
    );

    (0..count)
        .step_by(2)
        .for_each(|it| fs::remove_file(pool.path(it.to_string())).unwrap());
    let available = pool.figure("available_bytes");
    assert!(
        (promised * 4 / 10..promised * 6 / 10).contains(&available),
        "{available} of {promised}"
    );
    fs::write(pool.path("noise"), noise(0, available as usize * 95 / 100)).unwrap();
    assert!(
        (1..count)
            .step_by(2)
            .all(|it| fs::read(pool.path(it.to_string())).unwrap() == prose(it, MIB))
    );
}

#[test]
#[ignore = "needs root"]
fn rebuilds_stay_near_the_bound_when_compressed_or_encrypted() {
    for (options, method, len) in [
        ("", "zstd", 300),
        ("--encrypt", "off", 60),
        ("--encrypt", "lz4", 150),
    ] {
        let mut pool = Pool::on_loop_disks(
            &[64; 6],
            &format!("--parity 2 --code clay --block-size 4M {options}"),
        );
        set(&pool, "", &format!("compression={method}"));
        let bytes = prose(0, 10 * MIB).repeat(len / 10);
        fs::write(pool.path("file"), &bytes).unwrap();
        // Clay 4+2 reads half of each of five blocks.
        let ratio = pool.rebuild_on_a_new_disk(1, 64) / 2.5;
        println!("{method} {options}: the rebuild has read {ratio:.3} times its bound");
        assert!((0.9..=1.1).contains(&ratio), "{ratio}");
        pool.remount();
        assert!(fs::read(pool.path("file")).unwrap() == bytes);
    }
}
