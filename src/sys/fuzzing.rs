//! Properties of the readers of what the kernel reports, for the fuzz targets. None of them asks the kernel.

use super::proc::{Stat, sum_bytes};
use super::process_group::rows;
use super::unix_diag::find_attribute;

/// The name that a program gives itself or its socket changes no figure, and a damaged report causes no panic.
pub fn kernel_report(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let stat = Stat::parse(&format!("7 ({text}) S 4 5 6 0 -1 64 10\n")).expect("a stat line is refused");
    assert_eq!([4, 5, 10, 11].map(|number| stat.field(number)), [Some(4), Some(5), Some(10), None]);
    assert!(!stat.is_zombie() && stat.is_plain_fork());
    if let Some(stat) = Stat::parse(&text) {
        assert_eq!(stat.field(2), None);
        assert!(!stat.is_plain_fork() || stat.field(9).is_some());
    }

    // The kernel escapes a newline in a process's name.
    let name = text.replace('\n', "\\n");
    let status = format!("Name:\t{name}\nRssAnon:\t  3 kB\nVmSwap:\t  4 kB\n");
    assert_eq!(sum_bytes(&status, &["RssAnon", "VmSwap"]), 7 * 1024);
    assert!(sum_bytes(&text, &["RssAnon"]) <= sum_bytes(&text, &["RssAnon", "VmSwap"]));

    let table =
        format!("Num RefCount Protocol Flags Type St Inode Path\n0: 2 0 00010000 0001 01 99 {name}\n");
    assert!(rows(&table, 6, 3).eq([(99, "00010000")]));
    assert!(rows(&text, 9, 1).count() <= text.lines().count());

    let found = find_attribute(bytes, 4);
    assert!(found.is_none_or(|value| bytes.windows(4).any(|window| window == value.to_ne_bytes())));
    // A reply of sock_diag, in which an attribute of any length comes before the wanted one.
    let Ok(length) = u16::try_from(bytes.len() + 4) else { return };
    let mut reply =
        [&[0; 4], &20_u16.to_ne_bytes()[..], &[0; 26], &length.to_ne_bytes(), &[0; 2], bytes].concat();
    reply.resize(reply.len().next_multiple_of(4), 0);
    reply.extend([&8_u16.to_ne_bytes()[..], &4_u16.to_ne_bytes(), &77_u32.to_ne_bytes()].concat());
    assert_eq!(find_attribute(&reply, 4), Some(77));
    assert_eq!(find_attribute(&reply[..reply.len() - 1], 4), None);
}
