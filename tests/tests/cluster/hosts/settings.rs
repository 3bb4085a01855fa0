//! Files and system settings that differ from host to host.

use std::{fs, process::Command};

use smr_tests::{Cluster, Process, command, fails, replace, smr};

const RUN: &str = "run --config replica-0/config.toml";

/// Runs `script` as root of new network and mount namespaces, with `smr` as `$0`.
/// `None` where this host allows none, or `setup` fails in them.
fn isolated(cluster: &Cluster, setup: &str, script: &str) -> Option<Process> {
    let shell = |script: &str| {
        let mut shell = Command::new("unshare");
        shell.current_dir(cluster.dir());
        shell.args(["--map-root-user", "--net", "--mount", "sh", "-ec", script]);
        shell.arg(smr().get_program());
        shell
    };
    if !shell(setup).output().is_ok_and(|it| it.status.success()) {
        eprintln!("not run: it needs namespaces in which this works: {setup}");
        return None;
    }
    Some(Process::spawn(shell(&format!("{setup}; {script}"))))
}

#[test]
fn every_interface_takes_ipv4_where_the_host_would_not() {
    let cluster = Cluster::init(1);
    for port in [cluster.peer_port(0), cluster.http_port(0)] {
        replace(
            &cluster.config(0),
            &format!("127.0.0.1:{port}"),
            &format!("[::]:{port}"),
        );
    }
    let setup = "ip link set lo up; echo 1 >/proc/sys/net/ipv6/bindv6only; command -v ss";
    // The shell becomes the replica, and the loop ends with it.
    let script = format!(
        "(until \"$0\" status --dir .; do kill -0 $$; sleep 0.1; done; ss -ltn; echo done) & \
         exec \"$0\" {RUN}"
    );
    if let Some(replica) = isolated(&cluster, setup, &script) {
        replica.wait_for_log("\ndone");
        // `ss` shows a socket for IPv6 alone as `[::]`.
        replica.wait_for_log(&format!(" *:{} ", cluster.http_port(0)));
    }
}

#[test]
fn a_data_folder_outside_the_sandbox_names_the_setting_that_lets_it_in() {
    let cluster = Cluster::init(1);
    let setup = "mount --bind replica-0 replica-0; mount -o remount,bind,ro replica-0";
    for _ in ["with the folder", "without"] {
        if let Some(replica) = isolated(&cluster, setup, &format!("exec \"$0\" {RUN}")) {
            replica.wait_for_log("under systemd its unit needs");
        }
        fs::remove_dir_all(cluster.data(0)).ok();
    }
}

#[test]
fn a_certificate_or_key_in_another_form_is_named_and_never_quoted() {
    let cluster = Cluster::init(1);
    let (dir, clean) = (
        cluster.dir(),
        fs::read_to_string(cluster.config(0)).unwrap(),
    );
    let identity = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let (certificate, key) = (identity.cert.pem(), identity.signing_key.serialize_pem());
    for (name, bytes) in [
        ("crt", certificate.as_bytes()),
        ("key", key.as_bytes()),
        ("empty", b""),
        ("crt.der", identity.cert.der()),
        ("key.der", &identity.signing_key.serialize_der()),
        ("cut", &certificate.as_bytes()[..100]),
        (
            "one-line",
            key.replace('\n', "").trim_end_matches('-').as_bytes(),
        ),
        (
            "locked",
            key.replace("PRIVATE", "ENCRYPTED PRIVATE").as_bytes(),
        ),
    ] {
        fs::write(cluster.config(0).with_file_name(name), bytes).unwrap();
    }
    for (files, cause) in [
        (
            ["empty", "key"],
            "empty: the file is empty; expected PEM text",
        ),
        (["crt.der", "key"], "crt.der: it seems to be DER"),
        (
            ["key", "crt"],
            "key: it holds no certificate; expected PEM text",
        ),
        (["cut", "key"], "cut: it is cut short"),
        (
            ["crt", "empty"],
            "empty: the file is empty; expected PEM text",
        ),
        (["crt", "key.der"], "key.der: it seems to be DER"),
        (["crt", "one-line"], "one-line: it is cut short"),
        (["crt", "locked"], "locked: it holds an encrypted key"),
        (["crt", &key], "not its text"),
    ] {
        let [certificate, key_file] = files;
        let table = format!("[redis]\ntls_certificate = {certificate:?}\ntls_key = {key_file:?}");
        fs::write(cluster.config(0), format!("{clean}{table}")).unwrap();
        let said = String::from_utf8(command(dir, RUN).output().unwrap().stderr).unwrap();
        assert!(said.contains(cause) && said.len() < 300, "{said}");
        assert!(!said.contains(key.lines().nth(1).unwrap()), "{said}");
    }
    let flags = "--tls-certificate replica-0/crt.der --tls-key replica-0/key";
    fails(
        dir,
        &format!("proxy --dir . {flags}"),
        "crt.der: it seems to be DER",
    );
}

#[test]
fn a_password_in_the_wrong_form_is_not_echoed() {
    let cluster = Cluster::init(1);
    cluster.configure(0, "redis.password = 123456789");
    let url = format!(
        "bench --redis redis://:123456789@127.0.0.1:{}",
        cluster.redis_port(0)
    );
    for (line, cause) in [(RUN, "a string in quotes"), (&url, "--password-file")] {
        let output = command(cluster.dir(), line).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(
            said.contains(cause) && !said.contains("123456789"),
            "{said}"
        );
    }
}
