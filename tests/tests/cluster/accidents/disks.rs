//! Disks that are lost, old, missing or shared, while some replica still has everything.

use std::{fs, os::unix::fs::symlink};

use smr_tests::{eventually, fails};

use super::rig::{ALL, Files, Rig, read_files, with_both_apps, write_files};

#[test]
fn a_cluster_that_has_recovered_once_survives_the_loss_of_three_folders() {
    with_both_apps(|app| {
        let mut rig = Rig::used(app);
        rig.lose_disks(2..4);
        (2..4).for_each(|index| rig.run(index));
        rig.wait_recovered(ALL);
        rig.write(20);
        rig.wait_certified();
        rig.write(3);

        rig.lose_disks(0..3);
        (0..3).for_each(|index| rig.run(index));
        rig.assert_all_kept();
    });
}

#[test]
fn three_hosts_that_go_back_to_an_old_image_do_not_overrule_the_fourth() {
    with_both_apps(|app| {
        let mut rig = Rig::init(app, "1s");
        rig.run_all();
        rig.write(3);
        rig.wait_certified();
        let images: Vec<_> = (0..3).map(|index| image(&mut rig, index)).collect();
        rig.write(20);
        rig.wait_certified();

        rig.lose_disks(0..3);
        for (index, image) in images.iter().enumerate() {
            write_files(&rig.data(index), image);
        }
        (0..3).for_each(|index| rig.run(index));
        rig.assert_all_kept();
    });
}

/// What a replica's disk holds at one moment.
fn image(rig: &mut Rig, index: usize) -> Files {
    rig.freeze(index);
    let files = rig.files(index);
    rig.thaw(index);
    files
}

#[test]
fn files_that_are_deleted_under_all_replicas_are_written_again_from_memory() {
    with_both_apps(|app| {
        let mut rig = Rig::used(app);
        rig.wait_converged();
        ALL.for_each(|index| rig.freeze(index));
        for index in ALL {
            for name in rig.files(index).keys() {
                fs::remove_file(rig.data(index).join(name)).unwrap();
            }
        }
        ALL.for_each(|index| rig.thaw(index));
        rig.wait_recovered(ALL);
        rig.assert_all_kept();

        rig.kill_all();
        rig.run_all();
        rig.assert_all_kept();
    });
}

#[test]
fn a_replica_whose_folder_is_removed_heals_and_then_carries_the_loss_of_another() {
    with_both_apps(|app| {
        let mut rig = Rig::used(app);
        rig.freeze(1);
        fs::remove_dir_all(rig.data(1)).unwrap();
        rig.thaw(1);
        rig.wait_for(1, "a repair", |it| {
            it["repairs"] != 0 && it["health"] == "ok"
        });
        let second = "run --config replica-1/config.toml";
        fails(
            rig.dir(),
            second,
            "another process is using this data folder",
        );

        rig.kill(2);
        rig.write(5);
        rig.assert_all_kept();
        assert_eq!(rig.number(1, "epoch"), 0);
    });
}

#[test]
fn hosts_that_boot_without_their_volumes_serve_nothing_until_the_data_is_back() {
    with_both_apps(|app| {
        let mut rig = Rig::used(app);
        let volume = |rig: &Rig, index| rig.data(index).with_file_name("volume");
        rig.kill_all();
        ALL.for_each(|index| fs::rename(rig.data(index), volume(&rig, index)).unwrap());
        rig.run_all();
        rig.wait_health(ALL, "waiting");
        assert_eq!(rig.glimpse(), None);

        for index in ALL {
            rig.lose_disks(index..index + 1);
            fs::rename(volume(&rig, index), rig.data(index)).unwrap();
            rig.run(index);
            // One volume is enough, so the cluster may be back before the last.
            let seen = rig.glimpse();
            assert!(seen.is_none_or(|it| it == rig.written), "{seen:?}");
        }
        rig.assert_all_kept();
    });
}

#[test]
fn only_exact_names_of_ours_are_touched_in_a_folder_behind_a_link() {
    with_both_apps(|app| {
        let rig = Rig::init(app, "1s");
        let volume = rig.dir().join("volume");
        fs::rename(rig.data(0), &volume).unwrap();
        symlink("../volume", rig.data(0)).unwrap();
        let mut rig = rig.into_used();

        let copy = |(name, bytes)| (format!("{name}.bak"), bytes);
        let mut foreign: Files = image(&mut rig, 0).into_iter().map(copy).collect();
        for name in [
            "cert-backup.pem",
            "snap-notes",
            "log-rotate.conf",
            "aside-000001-x",
            "x.tmp",
        ] {
            foreign.insert(name.into(), name.into());
        }
        let found = Files::from([("#12".into(), b"found".into())]);
        write_files(&volume, &foreign);
        write_files(&volume.join("lost+found"), &found);

        // A restart reads every file of ours, and a new epoch moves them all.
        rig.kill(0);
        rig.lose_disks(2..4);
        [0, 2, 3].into_iter().for_each(|index| rig.run(index));
        rig.wait_recovered(ALL);
        rig.assert_all_kept();
        rig.wait_certified();
        let files = rig.files(0);
        assert!(
            files
                .keys()
                .any(|name| name.starts_with("aside-") && name.contains("-log-"))
        );
        for (name, bytes) in &foreign {
            assert!(files.get(name) == Some(bytes), "{name}");
        }
        assert_eq!(read_files(&volume.join("lost+found")), found);

        rig.freeze(0);
        fs::remove_dir_all(&volume).unwrap();
        rig.thaw(0);
        eventually("the link's target", || volume.is_dir().then_some(()));
        rig.assert_all_kept();
        assert!(rig.data(0).is_symlink());
    });
}
