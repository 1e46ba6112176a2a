/*
 * Chooses the devices and requests that count, walks the memory of each completed one, and hands on
 * one 4 KiB block at a time.
 *
 * The functions that are not static are verified once and not at every call, which keeps the
 * loops within the verifier's limits. Such functions take no pointers, so the state is in a map.
 */
#pragma once

#include "kernel.h"

#define BLOCK_SIZE 4096
/* A block takes one step, or two if it crosses a page: enough for requests of 64 MiB. */
#define STEPS_PER_RUN 64
#define MAX_RUNS 512

/* The loader fills these in: where two kernel variables are, and when to wake the reader. */
const volatile __u64 page_offset_base_at = 0;
const volatile __u64 vmemmap_base_at = 0;
const volatile __u64 wake_at_bytes = 0;

/* One each, because a completion can interrupt a submission or another completion. */
enum walker { COMPLETING, SUBMITTING, INTERRUPTING, WALKERS };

struct walk {
    __u64 direct_map, first_page;
    __u64 bio, segment;
    __u32 segment_done, bio_left, request_left;
    /* Where the next byte lies: on the disk or in the file, and within its block. */
    __u32 phase;
    __u64 position;
    /* The block in hand: where its first byte was, and where all of it can be read. */
    __u64 origin, content;
    __u32 filled;
    __u32 is_write;
    __u32 busy;
    char disk[32];
    /* Twice the need, since the verifier bounds offset and length separately. */
    __u8 assembly[2 * BLOCK_SIZE];
};

struct {
    __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
    __uint(max_entries, WALKERS);
    __type(key, __u32);
    __type(value, struct walk);
} walks SEC(".maps");

/* Events that were lost, and skipped runs that a second program made up for. */
enum count { DROPPED, MADE_UP, COUNTS };

struct {
    __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
    __uint(max_entries, COUNTS);
    __type(key, __u32);
    __type(value, __u64);
} counts SEC(".maps");

/* The loader sets the size. */
struct {
    __uint(type, BPF_MAP_TYPE_RINGBUF);
    __uint(max_entries, PAGE_SIZE);
} events SEC(".maps");

/* Each probe supplies these. A block is shorter than 4 KiB at the ragged end of a request. */
static __always_inline void on_block(struct walk *walk, __u32 walker);
static __always_inline void on_request(struct walk *walk, __u32 walker);
static __always_inline void on_submitted(__u64 address, __u64 position);

static __always_inline void *slot(void *map, __u32 index)
{
    return bpf_map_lookup_elem(map, &index);
}

static __always_inline void count(enum count which)
{
    __u64 *total = slot(&counts, which);
    if (total)
        __sync_fetch_and_add(total, 1);
}

/* A full buffer costs an event, never the guest's time. */
static __always_inline void *reserve(__u64 size)
{
    void *event = bpf_ringbuf_reserve(&events, size, 0);
    if (!event)
        count(DROPPED);
    return event;
}

static __always_inline void submit(void *event)
{
    int filling = bpf_ringbuf_query(&events, BPF_RB_AVAIL_DATA) >= wake_at_bytes;
    bpf_ringbuf_submit(event, filling ? BPF_RB_FORCE_WAKEUP : BPF_RB_NO_WAKEUP);
}

static __always_inline __u32 least(__u32 a, __u32 b)
{
    return a < b ? a : b;
}

static __always_inline void enter_bio(struct walk *walk, struct bio *bio)
{
    __u64 index = BPF_CORE_READ(bio, bi_iter.bi_idx);

    walk->bio = (__u64)bio;
    walk->segment = (__u64)BPF_CORE_READ(bio, bi_io_vec);
    walk->segment += index * bpf_core_type_size(struct bio_vec);
    walk->segment_done = BPF_CORE_READ(bio, bi_iter.bi_bvec_done);
    walk->bio_left = BPF_CORE_READ(bio, bi_iter.bi_size);
}

static __always_inline void gather(struct walk *walk, __u32 walker, __u64 address, __u32 length)
{
    if (!walk->filled)
        walk->origin = walk->content = address;
    if (length < BLOCK_SIZE) {
        __u32 offset = *(volatile __u32 *)&walk->filled & (BLOCK_SIZE - 1);
        asm volatile("" : "+r"(length));
        bpf_probe_read_kernel(walk->assembly + offset, length & (BLOCK_SIZE - 1), (void *)address);
        walk->content = (__u64)walk->assembly;
    }
    walk->filled += length;
    if (!walk->phase || !walk->request_left) {
        on_block(walk, walker);
        walk->filled = 0;
    }
}

/* Takes the next piece that lies within one page and one block. Returns whether more follows. */
__noinline int step(__u32 walker)
{
    struct walk *walk = slot(&walks, walker);
    if (!walk || !walk->request_left || !walk->bio)
        return 0;
    if (!walk->bio_left) {
        struct bio *bio = (void *)walk->bio;
        enter_bio(walk, BPF_CORE_READ(bio, bi_next));
        return 1;
    }

    /* Copied whole, as each read of kernel memory is a call. CO-RE still places its fields. */
    struct bio_vec segment;
    bpf_probe_read_kernel(&segment, sizeof(segment), (void *)walk->segment);
    __u32 segment_length = segment.bv_len;
    /* The pages of one segment are adjacent in physical memory, and so in the direct map. */
    __u64 frame = ((__u64)segment.bv_page - walk->first_page) / bpf_core_type_size(struct page);
    __u64 address = walk->direct_map + frame * PAGE_SIZE + segment.bv_offset + walk->segment_done;
    __u32 length = least(least(segment_length - walk->segment_done, walk->bio_left),
                         least(PAGE_SIZE - address % PAGE_SIZE, BLOCK_SIZE - walk->phase));
    length = least(length, walk->request_left);

    walk->segment_done += length;
    if (walk->segment_done >= segment_length) {
        walk->segment += bpf_core_type_size(struct bio_vec);
        walk->segment_done = 0;
    }
    walk->bio_left -= length;
    walk->request_left -= length;
    walk->position += length;
    walk->phase = (walk->phase + length) % BLOCK_SIZE;
    if (walker == SUBMITTING)
        on_submitted(address, walk->position - length);
    else
        gather(walk, walker, address, length);
    return walk->request_left != 0;
}

__noinline int run(__u32 walker)
{
#pragma clang loop unroll(disable)
    for (int i = 0; i < STEPS_PER_RUN; i++)
        if (!step(walker))
            return 0;
    return 1;
}

/* Returns NULL, and counts the loss, if this call has interrupted another on the same CPU. */
static __always_inline struct walk *begin_walk(__u32 walker)
{
    struct walk *walk = slot(&walks, walker);
    if (!walk || walk->busy) {
        count(DROPPED);
        return NULL;
    }
    *(volatile __u32 *)&walk->busy = 1;
    if (!walk->direct_map) {
        bpf_probe_read_kernel(&walk->direct_map, 8, (void *)page_offset_base_at);
        bpf_probe_read_kernel(&walk->first_page, 8, (void *)vmemmap_base_at);
    }
    return walk;
}

static __always_inline void finish_walk(struct walk *walk, __u32 walker)
{
    walk->filled = 0;
#pragma clang loop unroll(disable)
    for (int i = 0; i < MAX_RUNS; i++)
        if (!run(walker))
            break;
    if (walk->request_left)
        count(DROPPED);
    *(volatile __u32 *)&walk->busy = 0;
}

/* Loop devices and multipath see the same data as the disk below them, and zram is no disk. */
static __always_inline int is_real_disk(const char *name)
{
    return ((name[0] == 'v' || name[0] == 's') && name[1] == 'd') ||
           (name[0] == 'x' && name[1] == 'v' && name[2] == 'd') ||
           (name[0] == 'n' && name[1] == 'v' && name[2] == 'm');
}

/* LVM and software RAID pass bios down and make no requests, so each block comes by once. */
static __always_inline int walk_completed(struct bpf_raw_tracepoint_args *context, __u32 walker)
{
    struct request *request = (void *)context->args[0];
    __u32 failed = context->args[1], bytes = context->args[2];
    __u32 operation = BPF_CORE_READ(request, cmd_flags) & REQ_OP_MASK;
    if (failed || !bytes || operation > REQ_OP_WRITE)
        return 0;

    struct walk *walk = begin_walk(walker);
    if (!walk)
        return 0;
    struct gendisk *disk = BPF_CORE_READ(request, q, disk);
    struct bio *bio = BPF_CORE_READ(request, bio);
    bpf_core_read(walk->disk, sizeof(walk->disk), &disk->disk_name);
    enter_bio(walk, bio);
    walk->request_left = is_real_disk(walk->disk) ? bytes : 0;
    walk->is_write = operation;
    walk->position = BPF_CORE_READ(request, __sector) * SECTOR_SIZE;
    /* Blocks count from the start of the partition, as the file system's do. */
    __u64 partition = BPF_CORE_READ(bio, bi_bdev, bd_start_sect) * SECTOR_SIZE;
    walk->phase = (walk->position - partition) % BLOCK_SIZE;
    if (walk->request_left)
        on_request(walk, walker);
    finish_walk(walk, walker);
    return 0;
}

/* The kernel lends its memory-reading helpers only to programs that are also under the GPL. */
char licence[] SEC("license") = "Dual BSD/GPL";
