// A plugin for Debian 12's QEMU. It counts how often each block of instructions runs, in each stage of a frame.
// The program ends a stage with the system call MARK. Stage 0 is not reported.
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { MARK = 4000, STAGES = 16, INLINE_ADD = 0 };

// Debian ships no header for these.
void qemu_plugin_register_vcpu_tb_trans_cb(uint64_t id, void *callback);
void qemu_plugin_register_vcpu_syscall_cb(uint64_t id, void *callback);
void qemu_plugin_register_atexit_cb(uint64_t id, void *callback, void *data);
void qemu_plugin_register_vcpu_tb_exec_inline(void *tb, int operation, void *counter, uint64_t amount);
size_t qemu_plugin_tb_n_insns(const void *tb);
uint64_t qemu_plugin_tb_vaddr(const void *tb);
void *qemu_plugin_tb_get_insn(const void *tb, size_t index);
const void *qemu_plugin_insn_data(const void *instruction);

int qemu_plugin_version = 1;

static struct block {
  struct block *next;
  uint64_t address, runs, by_stage[STAGES];
  size_t length;
  uint32_t words[];
} *blocks;

static void translated(uint64_t id, void *tb) {
  size_t length = qemu_plugin_tb_n_insns(tb);
  struct block *block = calloc(1, sizeof *block + 4 * length);
  block->next = blocks, block->address = qemu_plugin_tb_vaddr(tb), block->length = length, blocks = block;
  for (size_t at = 0; at < length; at++)
    memcpy(block->words + at, qemu_plugin_insn_data(qemu_plugin_tb_get_insn(tb, at)), 4);
  qemu_plugin_register_vcpu_tb_exec_inline(tb, INLINE_ADD, &block->runs, 1);
}

static void called(uint64_t id, unsigned cpu, int64_t number, uint64_t stage) {
  for (struct block *block = number == MARK ? blocks : NULL; block; block = block->next)
    block->by_stage[stage % STAGES] += block->runs, block->runs = 0;
}

static void report(uint64_t id, void *data) {
  for (struct block *block = blocks; block; block = block->next)
    for (int stage = 1; stage < STAGES; stage++) {
      if (!block->by_stage[stage]) continue;
      printf("%d %" PRIu64 " %" PRIu64 " ", stage, block->address, block->by_stage[stage]);
      for (size_t at = 0; at < 4 * block->length; at++) printf("%02x", ((uint8_t *)block->words)[at]);
      puts("");
    }
  fflush(stdout);
}

int qemu_plugin_install(uint64_t id, const void *info, int count, char **arguments) {
  qemu_plugin_register_vcpu_tb_trans_cb(id, translated);
  qemu_plugin_register_vcpu_syscall_cb(id, called);
  qemu_plugin_register_atexit_cb(id, report, NULL);
  return 0;
}
