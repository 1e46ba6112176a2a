/* The recorder's probe. It copies out every block, with its file and its place in that file. */

#include "walk.h"

#define PATH_SIZE 1024
#define NAME_SIZE 256
#define MAX_PATH_DEPTH 48
#define FILE_TYPE_MASK 0170000
#define REGULAR_FILE 0100000

/* The address of iomap_dio_bio_end_io, which marks a file system's direct I/O. */
const volatile __u64 direct_end_io_at = 0;

/* Names from the file upward, each ended by a zero byte. */
struct path {
    __u32 file_system;
    __u16 length;
    __u16 reaches_root;
    char names[PATH_SIZE + NAME_SIZE];
};

struct event {
    __u64 time, sector, file_offset;
    __u32 length, is_write;
    char disk[32];
    struct path path;
    __u8 content[BLOCK_SIZE];
};

/* The file whose data a page holds, and the offset there of the page's first byte. */
struct owner {
    __u64 inode, offset;
};

struct scratch {
    __u64 completed_at;
    __u64 submitting_inode;
    __u64 dentry;
    struct path path;
};

struct {
    __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
    __uint(max_entries, WALKERS);
    __type(key, __u32);
    __type(value, struct scratch);
} scratches SEC(".maps");

/* A direct request uses the caller's own pages, which know no file. So its submission notes it. */
struct {
    __uint(type, BPF_MAP_TYPE_LRU_HASH);
    __uint(max_entries, 65536);
    __type(key, __u64);
    __type(value, struct owner);
} direct_pages SEC(".maps");

static __always_inline void on_submitted(__u64 address, __u64 position)
{
    struct scratch *scratch = slot(&scratches, SUBMITTING);
    __u64 frame = address / PAGE_SIZE;
    if (!scratch)
        return;
    struct owner owner = {scratch->submitting_inode, position - address % PAGE_SIZE};
    if (owner.inode)
        bpf_map_update_elem(&direct_pages, &frame, &owner, BPF_ANY);
    else
        bpf_map_delete_elem(&direct_pages, &frame);
}

SEC("raw_tracepoint/block_bio_queue")
int block_bio_queue(struct bpf_raw_tracepoint_args *context)
{
    struct bio *bio = (void *)context->args[0];
    struct scratch *scratch = slot(&scratches, SUBMITTING);
    int direct = (__u64)BPF_CORE_READ(bio, bi_end_io) == direct_end_io_at;
    /* A clone, as LVM makes them, has the pages of a bio that has been here already. */
    if (!scratch || (!direct && !BPF_CORE_READ(bio, bi_max_vecs)))
        return 0;

    struct walk *walk = begin_walk(SUBMITTING);
    if (!walk)
        return 0;
    enter_bio(walk, bio);
    walk->request_left = walk->bio_left;
    walk->phase = 0;
    scratch->submitting_inode = 0;
    if (direct) {
        struct iomap_dio *dio = BPF_CORE_READ(bio, bi_private);
        scratch->submitting_inode = (__u64)BPF_CORE_READ(dio, iocb, ki_filp, f_inode);
        /* The size so far includes this bio. */
        walk->position = BPF_CORE_READ(dio, iocb, ki_pos) + BPF_CORE_READ(dio, size);
        walk->position -= walk->bio_left;
    }
    finish_walk(walk, SUBMITTING);
    return 0;
}

static __always_inline struct owner owner_of(struct walk *walk)
{
    __u64 frame = walk->origin / PAGE_SIZE, page_size = bpf_core_type_size(struct page);
    struct owner *noted = bpf_map_lookup_elem(&direct_pages, &frame);
    if (noted)
        return *noted;

    __u64 index = (walk->origin - walk->direct_map) / PAGE_SIZE;
    struct page *page = (void *)(walk->first_page + index * page_size);
    __u64 head = BPF_CORE_READ(page, compound_head);
    struct folio *folio = (void *)(head & 1 ? head - 1 : (__u64)page);
    struct address_space *mapping = BPF_CORE_READ(folio, mapping);
    struct inode *inode = BPF_CORE_READ(mapping, host);
    /* Anonymous and slab pages keep something else in that field. */
    if (BPF_CORE_READ(inode, i_mapping) != mapping ||
        (BPF_CORE_READ(inode, i_mode) & FILE_TYPE_MASK) != REGULAR_FILE)
        return (struct owner){0, 0};
    index = BPF_CORE_READ(folio, index) + ((__u64)page - (__u64)folio) / page_size;
    return (struct owner){(__u64)inode, index * PAGE_SIZE};
}

/* Adds one name to the path. Returns whether more follow. */
__noinline int climb(__u32 walker)
{
    struct scratch *scratch = slot(&scratches, walker);
    if (!scratch || scratch->path.length >= PATH_SIZE)
        return 0;
    struct dentry *dentry = (void *)scratch->dentry;
    struct dentry *parent = BPF_CORE_READ(dentry, d_parent);
    if (parent == dentry) {
        scratch->path.reaches_root = 1;
        return 0;
    }
    const void *name = BPF_CORE_READ(dentry, d_name.name);
    __u32 offset = *(volatile __u16 *)&scratch->path.length & (PATH_SIZE - 1);
    long length = bpf_probe_read_kernel_str(scratch->path.names + offset, NAME_SIZE, name);
    if (length <= 0)
        return 0;
    scratch->path.length += length;
    scratch->dentry = (__u64)parent;
    return 1;
}

__noinline int find_path(__u64 inode_address, __u32 walker)
{
    struct scratch *scratch = slot(&scratches, walker);
    struct inode *inode = (void *)inode_address;
    if (!scratch)
        return 0;
    scratch->path.length = scratch->path.reaches_root = 0;
    __u64 alias = (__u64)BPF_CORE_READ(inode, i_dentry.first);
    if (!alias)
        return 0;
    struct dentry *dentry = NULL;
    dentry =
        (void *)(alias - __builtin_preserve_field_info(dentry->d_u.d_alias, BPF_FIELD_BYTE_OFFSET));
    scratch->dentry = (__u64)dentry;
    scratch->path.file_system = BPF_CORE_READ(dentry, d_sb, s_dev);
#pragma clang loop unroll(disable)
    for (int i = 0; i < MAX_PATH_DEPTH; i++)
        if (!climb(walker))
            break;
    return 0;
}

/* All blocks of a request get one time, by which a reader can join them again. */
static __always_inline void on_request(struct walk *walk, __u32 walker)
{
    struct scratch *scratch = slot(&scratches, walker);
    if (scratch)
        scratch->completed_at = bpf_ktime_get_ns();
}

static __always_inline void on_block(struct walk *walk, __u32 walker)
{
    struct scratch *scratch = slot(&scratches, walker);
    struct owner owner = owner_of(walk);
    find_path(owner.inode, walker);
    if (!scratch)
        return;

    struct event *event = reserve(sizeof(*event));
    if (!event)
        return;
    event->time = scratch->completed_at;
    event->sector = (walk->position - walk->filled) / SECTOR_SIZE;
    event->file_offset = owner.offset + walk->origin % PAGE_SIZE;
    event->length = walk->filled;
    event->is_write = walk->is_write;
    bpf_probe_read_kernel(event->disk, sizeof(event->disk), walk->disk);
    bpf_probe_read_kernel(&event->path, sizeof(event->path), &scratch->path);
    bpf_probe_read_kernel(event->content, BLOCK_SIZE, (void *)walk->content);
    submit(event);
}

struct completion {
    __u64 request, sector;
};

/* Completions that the first program has seen. An entry stays behind if the second is skipped. */
struct {
    __uint(type, BPF_MAP_TYPE_LRU_HASH);
    __uint(max_entries, 4096);
    __type(key, struct completion);
    __type(value, __u8);
} seen SEC(".maps");

static __always_inline struct completion completion_of(struct bpf_raw_tracepoint_args *context)
{
    struct request *request = (void *)context->args[0];
    return (struct completion){context->args[0], BPF_CORE_READ(request, __sector)};
}

SEC("raw_tracepoint/block_rq_complete")
int block_rq_complete(struct bpf_raw_tracepoint_args *context)
{
    struct completion completion = completion_of(context);
    __u8 yes = 1;
    bpf_map_update_elem(&seen, &completion, &yes, BPF_ANY);
    return walk_completed(context, COMPLETING);
}

/* The kernel skips a program that would interrupt itself. This one runs next, and makes up for it.
 */
SEC("raw_tracepoint/second_look")
int second_look(struct bpf_raw_tracepoint_args *context)
{
    struct completion completion = completion_of(context);
    if (!bpf_map_delete_elem(&seen, &completion))
        return 0;
    count(MADE_UP);
    return walk_completed(context, INTERRUPTING);
}
