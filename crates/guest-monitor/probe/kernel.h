/* The few kernel fields that the probes read. CO-RE finds their real offsets at load time. */
#pragma once

#include <linux/bpf.h>

#include <bpf/bpf_core_read.h>
#include <bpf/bpf_helpers.h>

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)

struct hlist_node {
    struct hlist_node *next;
};

struct hlist_head {
    struct hlist_node *first;
};

struct qstr {
    const unsigned char *name;
};

struct super_block {
    __u32 s_dev;
};

struct dentry {
    struct dentry *d_parent;
    struct qstr d_name;
    struct super_block *d_sb;
    union {
        struct hlist_node d_alias;
    } d_u;
};

struct inode {
    __u16 i_mode;
    struct address_space *i_mapping;
    struct hlist_head i_dentry;
};

struct address_space {
    struct inode *host;
};

struct page {
    unsigned long compound_head;
};

struct folio {
    struct address_space *mapping;
    unsigned long index;
};

struct file {
    struct inode *f_inode;
};

struct kiocb {
    struct file *ki_filp;
    __s64 ki_pos;
};

struct iomap_dio {
    struct kiocb *iocb;
    __s64 size;
};

struct gendisk {
    char disk_name[32];
};

struct block_device {
    __u64 bd_start_sect;
};

struct bio_vec {
    struct page *bv_page;
    __u32 bv_len;
    __u32 bv_offset;
};

struct bvec_iter {
    __u32 bi_size;
    __u32 bi_idx;
    __u32 bi_bvec_done;
};

struct bio {
    struct bio *bi_next;
    struct block_device *bi_bdev;
    struct bvec_iter bi_iter;
    void *bi_end_io;
    void *bi_private;
    __u16 bi_max_vecs;
    struct bio_vec *bi_io_vec;
};

struct request_queue {
    struct gendisk *disk;
};

struct request {
    struct request_queue *q;
    __u32 cmd_flags;
    __u64 __sector;
    struct bio *bio;
};

#pragma clang attribute pop

#define PAGE_SIZE 4096
#define SECTOR_SIZE 512
#define REQ_OP_MASK 0xff
#define REQ_OP_WRITE 1
