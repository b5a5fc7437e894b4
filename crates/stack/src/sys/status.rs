//! What the kernel knows of a file.

use core::ffi::{CStr, c_int};
use core::mem::MaybeUninit;

use wire::hash::file_identity;

use super::call::raw;
use super::errno::{ENOSYS, EPERM, Result};

#[derive(Clone, Copy)]
pub struct Status {
    kind: u32,
    pub mode: u32,
    pub links: u32,
    pub size: u64,
    pub user: u32,
    pub group: u32,
    /// Tells the file from all others that exist now.
    pub identity: u64,
}

impl Status {
    /// It asks for no times, because that would make the next write to the file update them the slow way.
    #[inline(never)]
    pub fn of(base: c_int, path: &CStr, flags: c_int) -> Result<Self> {
        let wanted =
            libc::STATX_BASIC_STATS & !(libc::STATX_ATIME | libc::STATX_MTIME | libc::STATX_CTIME | libc::STATX_BLOCKS);
        let mut status = MaybeUninit::<libc::statx>::uninit();
        // SAFETY: the kernel fills `status` when it succeeds.
        match unsafe {
            raw!(SYS_statx, base, path.as_ptr(), flags, wanted, status.as_mut_ptr()).map(|_| status.assume_init_ref())
        } {
            Ok(it) => {
                let identity = file_identity(libc::makedev(it.stx_dev_major, it.stx_dev_minor), it.stx_ino);
                Ok(Self::new(it.stx_mode.into(), it.stx_nlink, it.stx_size, [it.stx_uid, it.stx_gid], identity))
            }
            // An old kernel, or a container's filter that is older than the call.
            Err(ENOSYS | EPERM) => Self::without_statx(base, path, flags),
            Err(errno) => Err(errno),
        }
    }

    #[cold]
    fn without_statx(base: c_int, path: &CStr, flags: c_int) -> Result<Self> {
        let mut status = MaybeUninit::<libc::stat>::uninit();
        // SAFETY: the kernel fills `status` when it succeeds.
        let it = unsafe {
            raw!(SYS_newfstatat, base, path.as_ptr(), status.as_mut_ptr(), flags).map(|_| status.assume_init_ref())
        }?;
        Ok(Self::new(
            it.st_mode,
            it.st_nlink as _,
            it.st_size as u64,
            [it.st_uid, it.st_gid],
            file_identity(it.st_dev, it.st_ino),
        ))
    }

    fn new(mode: u32, links: u32, size: u64, [user, group]: [u32; 2], identity: u64) -> Self {
        Self { kind: mode & libc::S_IFMT, mode: mode & !libc::S_IFMT, links, size, user, group, identity }
    }

    pub fn is_socket(&self) -> bool {
        self.kind == libc::S_IFSOCK
    }

    pub fn is_file(&self) -> bool {
        self.kind == libc::S_IFREG
    }

    pub fn is_pipe(&self) -> bool {
        self.kind == libc::S_IFIFO
    }

    pub fn is_directory(&self) -> bool {
        self.kind == libc::S_IFDIR
    }
}
