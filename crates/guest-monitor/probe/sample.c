/* The agent's probe. It copies out the chosen blocks, and cannot see file names. */

#include "walk.h"

#define WORDS (BLOCK_SIZE / 8)
#define PROBED_WORDS 8
#define MULTIPLIER 0x9e3779b97f4a7c15ULL

const volatile __u32 uniform = 0;

struct event {
    __u64 is_write;
    __u8 content[BLOCK_SIZE];
};

struct scratch {
    __u64 blocks_seen;
    __u64 words[WORDS];
};

/* One block in 2^rate is chosen. The agent changes it while the probe runs. */
struct {
    __uint(type, BPF_MAP_TYPE_ARRAY);
    __uint(max_entries, 1);
    __type(key, __u32);
    __type(value, __u32);
} rate SEC(".maps");

struct {
    __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
    __uint(max_entries, 1);
    __type(key, __u32);
    __type(value, struct scratch);
} scratches SEC(".maps");

#define STREAMS 8
#define NEAR (256 << 10)

struct disk_name {
    char text[16];
};

/* The rule of model::io::Streams. Two CPUs may race here, which costs a count at most. */
struct streams {
    __u64 requests, random, oldest;
    __u64 ends[STREAMS];
};

struct {
    __uint(type, BPF_MAP_TYPE_HASH);
    __uint(max_entries, 32);
    __type(key, struct disk_name);
    __type(value, struct streams);
} streams SEC(".maps");

static __always_inline __u64 absorb(__u64 hash, __u64 word)
{
    __u64 mixed = ((hash ^ word) + 1) * MULTIPLIER;
    return mixed ^ (mixed >> 32);
}

static __always_inline int reaches(__u64 hash, __u32 level)
{
    return !level || (hash * MULTIPLIER) >> (64 - level) == 0;
}

__noinline int chosen_by_whole_block(__u64 address, __u32 level)
{
    struct scratch *scratch = slot(&scratches, 0);
    __u64 hash = 0, any = 0;
    if (!scratch || bpf_probe_read_kernel(scratch->words, BLOCK_SIZE, (void *)address))
        return 0;
#pragma clang loop unroll_count(8)
    for (int i = 0; i < WORDS; i++) {
        hash = absorb(hash, scratch->words[i]);
        any |= scratch->words[i];
    }
    return any && reaches(hash, level);
}

/* Version 1 of model::sampling::level_of. A test in a real guest holds the two to each other. */
__noinline int chosen_by_content(__u64 address, __u32 level)
{
    const __u32 places[PROBED_WORDS] = {3, 70, 133, 200, 271, 338, 409, 508};
    __u64 probed[PROBED_WORDS], hash = 0;
#pragma unroll
    for (int i = 0; i < PROBED_WORDS; i++) {
        bpf_probe_read_kernel(&probed[i], 8, (void *)(address + 8 * places[i]));
        if (!probed[i])
            return chosen_by_whole_block(address, level);
#pragma unroll
        for (int j = 0; j < PROBED_WORDS; j++)
            if (j < i && probed[j] == probed[i])
                return chosen_by_whole_block(address, level);
        hash = absorb(hash, probed[i]);
    }
    return reaches(hash, level);
}

static __always_inline int chosen_by_count(__u32 level)
{
    struct scratch *scratch = slot(&scratches, 0);
    return scratch && (scratch->blocks_seen++ & ((1ULL << level) - 1)) == 0;
}

static __always_inline void on_block(struct walk *walk, __u32 walker)
{
    __u32 *level = slot(&rate, 0);
    /* Read back from the map, where the verifier no longer takes it for a pointer. */
    __u64 content = *(volatile __u64 *)&walk->content;
    if (!level || walk->filled != BLOCK_SIZE)
        return;
    if (uniform ? !chosen_by_count(*level) : !chosen_by_content(content, *level))
        return;

    struct event *event = reserve(sizeof(*event));
    if (!event)
        return;
    event->is_write = walk->is_write;
    bpf_probe_read_kernel(event->content, BLOCK_SIZE, (void *)content);
    submit(event);
}

static __always_inline void on_request(struct walk *walk, __u32 walker)
{
    struct streams *disk = bpf_map_lookup_elem(&streams, walk->disk);
    if (!disk) {
        struct streams fresh = {};
        bpf_map_update_elem(&streams, walk->disk, &fresh, BPF_NOEXIST);
        return;
    }
    __u64 start = walk->position, length = walk->request_left;
    __u64 reach = 4 * length > NEAR ? 4 * length : NEAR;
    disk->requests++;
#pragma unroll
    for (int i = 0; i < STREAMS; i++) {
        if (disk->ends[i] - start + reach <= 2 * reach) {
            disk->ends[i] = start + length;
            if (disk->oldest % STREAMS == i)
                disk->oldest++;
            return;
        }
    }
    disk->random++;
    disk->ends[disk->oldest++ % STREAMS] = start + length;
}

static __always_inline void on_submitted(__u64 address, __u64 position)
{
}

SEC("raw_tracepoint/block_rq_complete")
int block_rq_complete(struct bpf_raw_tracepoint_args *context)
{
    return walk_completed(context, COMPLETING);
}
