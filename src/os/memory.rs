//! How much memory this process and its children may use.

use std::fs::read_to_string;
use std::path::{Path, PathBuf};

/// The host's memory, or the lowest limit of our cgroup and those above it. `None` where the
/// system tells neither.
pub fn memory_limit() -> Option<u64> {
    limit_under(Path::new("/"))
}

fn limit_under(root: &Path) -> Option<u64> {
    let read = |path| read_to_string(root.join(path)).unwrap_or_default();
    let host = field(&read("proc/meminfo"), "MemTotal:").map(|kib| kib.saturating_mul(1024));
    let (groups, mounts) = (read("proc/self/cgroup"), read("proc/self/mountinfo"));
    let own_groups = mounts.lines().filter_map(|mount| own_group(mount, &groups));
    let limits = own_groups.flat_map(|(mount_point, group)| {
        let dirs: Vec<_> = group.ancestors().map(|dir| root.join(&mount_point).join(dir)).collect();
        dirs.into_iter().filter_map(|dir| limit_of(&dir))
    });
    limits.chain(host).min()
}

/// If this line of `mountinfo` is of a hierarchy that limits memory: where that is mounted, and the
/// path of our cgroup from there.
fn own_group(mount: &str, groups: &str) -> Option<(PathBuf, PathBuf)> {
    let (place, source) = mount.split_once(" - ")?;
    let has_memory = |list: &str| list.split(',').any(|name| name == "memory");
    let is_v2 = match source.split(' ').collect::<Vec<_>>()[..] {
        ["cgroup2", ..] => true,
        ["cgroup", _, options] if has_memory(options) => false,
        _ => return None,
    };
    let group = groups.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        if is_v2 { controllers.is_empty() } else { has_memory(controllers) }.then_some(path)
    })?;
    // A container sees only its own part of the hierarchy.
    let mut paths = place.split(' ').skip(3);
    let (top, mount_point) = (paths.next()?, paths.next()?.strip_prefix('/')?);
    Some((mount_point.into(), Path::new(group).strip_prefix(top).unwrap_or(Path::new("")).into()))
}

/// Version 2 writes `max` for no limit, and version 1 a huge number.
fn limit_of(group: &Path) -> Option<u64> {
    let read = |file| read_to_string(group.join(file)).unwrap_or_default();
    let own = ["memory.max", "memory.high", "memory.limit_in_bytes"];
    let inherited = field(&read("memory.stat"), "hierarchical_memory_limit ");
    own.into_iter().filter_map(|file| read(file).trim().parse().ok()).chain(inherited).min()
}

fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const V2: &str = "30 25 0:26 / /cg rw shared:4 - cgroup2 cgroup2 rw,nsdelegate";

    fn limit(mount: &str, groups: &str, files: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        let system = [
            ("proc/meminfo", "MemTotal:     8 kB\nMemFree: 1 kB"),
            ("proc/self/mountinfo", mount),
            ("proc/self/cgroup", groups),
        ];
        for (path, text) in system.iter().chain(files) {
            let path = root.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, format!("{text}\n")).unwrap();
        }
        limit_under(root.path())
    }

    #[test]
    fn the_lowest_limit_on_the_way_up_counts_in_version_2() {
        let unlimited = ("cg/a/b/memory.max", "max");
        assert_eq!(limit(V2, "0::/a/b", &[unlimited, ("cg/c/memory.max", "1")]), Some(8192));
        assert_eq!(limit(V2, "0::/a/b", &[unlimited, ("cg/a/memory.max", "500")]), Some(500));
        assert_eq!(limit(V2, "0::/a/b", &[unlimited, ("cg/a/b/memory.high", "400")]), Some(400));
        assert_eq!(limit(V2, "0::/", &[("cg/memory.max", "300")]), Some(300));
        assert_eq!(limit(V2, "0::/", &[("cg/memory.max", "99999")]), Some(8192));
    }

    #[test]
    fn a_container_of_version_1_finds_its_own_limit_or_its_pod_s() {
        let mount = "40 36 0:36 /docker/x /cg ro - cgroup cgroup rw,memory";
        let groups = "5:cpu,cpuacct:/other\n4:memory:/docker/x\n0::/";
        let unlimited = ("cg/memory.limit_in_bytes", "9223372036854771712");
        assert_eq!(limit(mount, groups, &[("cg/memory.limit_in_bytes", "500")]), Some(500));
        assert_eq!(limit(mount, groups, &[unlimited]), Some(8192));
        let of_pod = ("cg/memory.stat", "rss 1\nhierarchical_memory_limit 700");
        assert_eq!(limit(mount, groups, &[unlimited, of_pod]), Some(700));
        assert_eq!(limit_under(Path::new("/no/such/system")), None);
    }
}
