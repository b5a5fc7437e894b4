/* Keeps together what a process touches on its way to its first socket: page faults are most of what the library
   adds to a program's start. This is only a hint, and a pattern that matches nothing does no harm. */

SECTIONS {
    .text.first : {
        *crtbeginS.o(.text*) *libc_nonshared.a:*(.text*)
        *(.text.*START* .text.*ARGV_INIT* .text.*once_cell* .text.*real7resolve* .text.*3sys7process*)
        *(.text.socket .text.*open6create* .text.*open10check_room* .text.*table5store*)
        *(.text.*Socket*7save_as* .text.*Socket*5store*)
        *(.text.*6config* .text.*3sys6memory* .text.*3sys2fs6Status* .text.*__rust_*alloc* .text.*finish_grow*)
    }
} INSERT BEFORE .text;

/* The large arrays come last, so that all other statics share a page. */
SECTIONS {
    .sparse (NOLOAD) : {
        *(.bss.*ENTRIES*)
        *(.bss.*CLASSES* .bss.*PLANS* .bss.*SNAPSHOTS* .bss.*SETS* .bss.*CELLS* .bss.*NOTES* .bss.*STACKS* .bss.*SEEN* .bss.*KNOWN* .bss.*OVERRUN* .bss.*WRITER*)
    }
} INSERT AFTER .bss;
