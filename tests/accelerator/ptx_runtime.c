// What a translated kernel runs on. The threads of a block are fibres, and each runs alone until it
// must wait for the others of its warp. So a missing barrier shows as a wrong result.
#include <fenv.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

typedef uint8_t u8, b8;
typedef uint16_t u16, b16;
typedef uint32_t u32, b32;
typedef uint64_t u64, b64;
typedef int8_t s8;
typedef int16_t s16;
typedef int32_t s32;
typedef int64_t s64;
typedef float f32;
typedef double f64;
typedef _Bool pred;

// A register has 64 bits, whatever its type. These are macros, since nothing is optimised.
#define as_f32(bits) ((union { u32 i; f32 f; }){.i = (bits)}.f)
#define as_f64(bits) ((union { u64 i; f64 f; }){.i = (bits)}.f)
#define of_f32(value) ((union { u32 i; f32 f; }){.f = (value)}.i)
#define of_f64(value) ((union { u64 i; f64 f; }){.f = (value)}.i)

enum { WARP = 32, MOST_THREADS = 1024, MOST_REGIONS = 1024 };
enum { MISALIGNED = 1, OUT_OF_BOUNDS, DEADLOCK };

// The translated text defines these.
static void kernel(void), add_own_regions(void), clear_shared_memory(void);

static struct Thread {
  void *resume[5];
  u64 is_done, exchanges, passed[2], instructions, stack_start, stack_end;
} threads[MOST_THREADS], *self;
static struct { u64 arrived, round; } warps[MOST_THREADS / WARP];
static struct { u64 start, end; } regions[MOST_REGIONS];
static void *scheduler[5];
static u64 *parameters, tid, ntid, ctaid, nctaid, region_count, fault, progress;

// Unlike the C library's, these jumps make no system call.
static void __attribute__((noinline)) jump(void **target) { __builtin_longjmp(target, 1); }

static void yield(void) {
  if (!__builtin_setjmp(self->resume)) jump(scheduler);
}

static void stop(u64 reason) {
  fault = reason;
  jump(scheduler);
}

static void add_region(void *start, u64 size) {
  regions[region_count].start = (u64)start;
  regions[region_count++].end = (u64)start + size;
}

static void *checked(u64 address, u64 size) {
  if (address & (size - 1)) stop(MISALIGNED);
  if (address >= self->stack_start && address + size <= self->stack_end) return (void *)address;
  for (u64 k = region_count; k--;)
    if (address >= regions[k].start && address + size <= regions[k].end) return (void *)address;
  stop(OUT_OF_BOUNDS);
}

static void wait_for_warp(void) {
  u64 warp = tid / WARP, round = warps[warp].round;
  progress++;
  if (++warps[warp].arrived == WARP) warps[warp].arrived = 0, warps[warp].round++;
  while (warps[warp].round == round) yield();
}

// No thread can be two exchanges ahead of another, so two slots are enough.
static u64 pass(u64 value) {
  u64 slot = self->exchanges++ % 2;
  self->passed[slot] = value;
  wait_for_warp();
  return slot;
}

static u64 shuffle(u64 value, u64 lane) {
  u64 slot = pass(value);
  return threads[tid / WARP * WARP + lane % WARP].passed[slot];
}

static pred any(u64 flag) {
  u64 slot = pass(flag), found = 0;
  for (u64 lane = 0; lane < WARP; lane++) found |= threads[tid / WARP * WARP + lane].passed[slot];
  return found;
}

static u32 permute(u64 low, u64 high, u32 selectors) {
  u64 bytes = high << 32 | (u32)low;
  u32 result = 0;
  for (int k = 0; k < 4; k++, selectors >>= 4) {
    u8 byte = bytes >> 8 * (selectors & 7);
    result |= (u32)(u8)(selectors & 8 ? (s8)byte >> 7 : byte) << 8 * k;
  }
  return result;
}

static void fibre(void) {
  for (;;) {
    yield();
    kernel();
    self->is_done = 1, progress++;
  }
}

static void start_fibre(char *stack, u64 size) {
  ucontext_t context;
  getcontext(&context);
  context.uc_stack = (stack_t){.ss_sp = stack, .ss_size = size};
  makecontext(&context, fibre, 0);
  if (!__builtin_setjmp(scheduler)) setcontext(&context);
}

static void resume(void) {
  if (!__builtin_setjmp(scheduler)) jump(self->resume);
}

static void run_block(void) {
  clear_shared_memory();
  for (tid = 0; tid < ntid; tid++) threads[tid].is_done = 0;
  for (u64 running = ntid; running && !fault;) {
    u64 before = progress;
    running = 0;
    for (tid = 0; tid < ntid && !fault; tid++) {
      self = &threads[tid];
      if (!self->is_done) resume();
      running += !self->is_done;
    }
    if (running && !fault && progress == before) fault = DEADLOCK;
  }
}

// Returns a fault, or zero. `counts` gains the instructions that each place in a block ran.
u64 launch(u64 *pointers, u64 *sizes, u64 arrays, u64 grid, u64 block, u64 stack, u64 *counts) {
  char *stacks = malloc(block * stack);
  fenv_t environment;
  // XLA's threads take subnormal numbers for zero, and a GPU does not.
  fegetenv(&environment), fesetenv(FE_DFL_ENV);
  memset(threads, 0, sizeof threads), memset(warps, 0, sizeof warps);
  parameters = pointers, ntid = block, nctaid = grid, region_count = fault = 0;
  for (u64 k = 0; k < arrays; k++) add_region((void *)pointers[k], sizes[k]);
  add_own_regions();
  for (tid = 0; tid < block; tid++) self = &threads[tid], start_fibre(stacks + tid * stack, stack);
  for (ctaid = 0; ctaid < grid && !fault; ctaid++) run_block();
  for (tid = 0; tid < block; tid++) counts[tid] = threads[tid].instructions;
  fesetenv(&environment), free(stacks);
  return fault;
}
