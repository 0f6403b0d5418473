//! Boots Debian 12's kernel under QEMU, with no network device, and runs [`crate::guest`] in it.

use std::{
    env, fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use fatih_lab::find_program;
use fatih_tests::sh;

use crate::guest;

tests![debians_kernel_runs_the_programs_and_a_restart_cleans_up];

/// Each comes after those that it needs.
const MODULES: &str = "veth cls_bpf sch_ingress udp_tunnel ip6_udp_tunnel vxlan geneve ip_tunnel gre \
    ip_gre tunnel4 ipip sit tunnel6 ip6_tunnel ip6_gre";

/// The kernel and its modules. The package is unpacked, not installed, so the machine boots as before.
fn kernel() -> Result<PathBuf> {
    let folder =
        Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("linux-6.1-{}", MODULES.len()));
    if !folder.exists() {
        let work = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
        let script = r#"cd "$1"
            [ -n "$FATIH_KERNEL_DEB" ] || apt-get download \
                "$(apt-cache depends linux-image-cloud-amd64 | grep -o 'linux-image-6\.1\..*')"
            dpkg-deb -x "${FATIH_KERNEL_DEB:-$(ls ./*.deb)}" all
            mkdir kept
            cp all/boot/vmlinuz-* kept/vmlinuz
            for module in $3; do cp "$(find all -name "$module.ko")" kept; done
            mv kept "$2""#;
        sh(script, &[work.path(), &folder, MODULES.as_ref()]).context(
            "cannot fetch Debian 12's kernel; run `apt-get update`, or set FATIH_KERNEL_DEB to the absolute path of a linux-image-6.1.*-cloud-amd64 package",
        )?;
    }
    Ok(folder)
}

fn debians_kernel_runs_the_programs_and_a_restart_cleans_up() -> Result<()> {
    let (kernel, work) = (kernel()?, tempfile::tempdir()?);
    let init = work.path().join("root/init");
    fs::create_dir(work.path().join("root"))?;
    let script = format!(
        "#!/bin/sh
        export PATH=/bin
        busybox mount -t proc proc /proc
        busybox mount -t sysfs sysfs /sys
        busybox mount -t devtmpfs dev /dev
        for module in {MODULES}; do busybox insmod /$module.ko; done
        guest {}
        busybox poweroff -f\n",
        guest::ARGUMENT
    );
    fs::write(&init, script)?;
    fs::set_permissions(&init, fs::Permissions::from_mode(0o755))?;
    let console = sh(
        r#"cd "$1/root"
        mkdir bin dev proc sys tmp
        cp "$2"/*.ko .
        cp "$3" bin/guest
        cp "$4" bin/fatih
        for tool in busybox sh ip tc ethtool; do cp "$(command -v $tool)" bin; done
        ldd bin/* 2>/dev/null | grep -o '[[:space:]]/[^ ]*' | sort -u | xargs cp --parents -t .
        find . | cpio --quiet -o -H newc > ../initramfs
        timeout 300 qemu-system-x86_64 -accel tcg -nic none -m 768 -nodefaults -display none \
            -serial stdio -no-reboot -kernel "$2/vmlinuz" -initrd ../initramfs \
            -append 'console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests'"#,
        &[work.path(), &kernel, &env::current_exe()?, &find_program("fatih")?],
    )?;
    ensure!(console.contains(guest::PASSED), "the guest failed:\n{console}");
    Ok(())
}
