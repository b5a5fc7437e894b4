/* Keeps together what a process touches on its way to its first socket: page faults are most of what the library
   adds to a program's start. This is only a hint, and a pattern that matches nothing does no harm. */

SECTIONS {
    .text.first : {
        *crtbeginS.o(.text*) *libc_nonshared.a:*(.text*)
        *(.text.*START* .text.*14socket_wrapper4real* .text.*6hosted* .text.*3sys7runtime* .text.*3sys7process*)
        *(.text.socket .text.*7exports6socket* .text.*5calls6socket6socket* .text.*3ops4open* .text.*5table5entry* .text.*3sys5store9write_tag*)
        *(.text.*Change7install* .text.*6config* .text.*3sys6memory* .text.*3sys5arena* .text.*3sys6status*)
        *(.text.*3sys11environment* .text.*serve_datagrams* .text.*is_datagram_socket* .text.*4wire4hash*)
        *(.text.*4wire8variable* .text.*CStr* .text.*5slice6memchr* .text.*3sys7sandbox5start* .text.*7capture6writer7prepare*)
    }
} INSERT BEFORE .text;

/* The large arrays come last, so that all other statics share a page. */
SECTIONS {
    .sparse (NOLOAD) : {
        *(.bss.*ENTRIES*)
        *(.bss.*GUARDS* .bss.*CHANGED* .bss.*DEADLINES* .bss.*ARRIVALS* .bss.*RINGS*)
        *(.bss.*CLASSES* .bss.*PLANS* .bss.*SNAPSHOTS* .bss.*SETS* .bss.*CELLS* .bss.*NOTES* .bss.*STACKS* .bss.*SEEN* .bss.*KNOWN* .bss.*OVERRUN* .bss.*WRITER*)
    }
} INSERT AFTER .bss;
