"""The function that XLA calls, which shares a batch out among the threads of XLA's own pool.

The layouts are those of version 0.3 of the foreign function interface, whose header is
`xla/ffi/api/c_api.h` under `jax.ffi.include_dir()`. Later versions of the same major number only
add fields at the ends of its structures.

The last result is scratch memory, with a row for each thread. The job is kept there too, since
other threads may outlast the handler. Whichever ends last completes the future on which XLA waits.
"""

from string import Template

CACHE_LINE = 64
# The counter of problems has the first cache line to itself.
_JOB_BYTES = 3 * CACHE_LINE

_MODULE = Template("""
%Version = type { i64, ptr, i32, i32 }
%Metadata = type { i64, %Version, i32 }
%Extension = type { i64, i32, ptr, ptr }
%Buffer = type { i64, ptr, i32, ptr, i64, ptr }
%List = type { i64, ptr, i64, ptr, ptr }
%Frame = type { i64, ptr, ptr, ptr, i32, %List, %List, { i64, ptr, i64, ptr, ptr, ptr }, ptr }
%Api = type { i64, ptr, %Version, ptr, [18 x ptr] }
; The next problem; the threads that have started, and that have not ended; the problems, and how
; many to take at once; the interface; the future; a row's bytes; the batch's shape; the buffers.
%Job = type { [8 x i64], i64, i64, i64, i64, ptr, ptr, i64, [$rank x i64], [$buffers x ptr] }

@message = private constant [$message_bytes x i8] c"$message\\00"
$declarations

; Without the alignment, many spilt vectors would straddle two cache lines.
define internal void @worker(ptr %job, ptr noalias %scratch, ptr %buffers, ptr %shape, i64 %size,
                             i64 %chunk)
    noinline nounwind alignstack(64) "min-legal-vector-width"="512" {
$worker
}

; Calls one of the interface's functions, each of which takes a structure that begins with its size.
; Its first own field may be an answer, which is copied to %first.
define internal ptr @ask(ptr %api, i64 %function, ptr %a, ptr %b, ptr %c, i64 %size, ptr %first) {
  %request = alloca [5 x ptr]
  %1 = insertvalue { i64, ptr, ptr, ptr, ptr } zeroinitializer, i64 %size, 0
  %2 = insertvalue { i64, ptr, ptr, ptr, ptr } %1, ptr %a, 2
  %3 = insertvalue { i64, ptr, ptr, ptr, ptr } %2, ptr %b, 3
  %4 = insertvalue { i64, ptr, ptr, ptr, ptr } %3, ptr %c, 4
  store { i64, ptr, ptr, ptr, ptr } %4, ptr %request
  %entry = getelementptr %Api, ptr %api, i64 0, i32 4, i64 %function
  %callee = load ptr, ptr %entry
  %error = call ptr %callee(ptr %request)
  %answer.at = getelementptr ptr, ptr %request, i64 2
  %answer = load ptr, ptr %answer.at
  store ptr %answer, ptr %first
  ret ptr %error
}

define internal void @work(ptr %job) {
  %started.at = getelementptr %Job, ptr %job, i64 0, i32 1
  %size.at = getelementptr %Job, ptr %job, i64 0, i32 3
  %chunk.at = getelementptr %Job, ptr %job, i64 0, i32 4
  %row.at = getelementptr %Job, ptr %job, i64 0, i32 7
  %shape = getelementptr %Job, ptr %job, i64 0, i32 8
  %buffers = getelementptr %Job, ptr %job, i64 0, i32 9
  %thread = atomicrmw add ptr %started.at, i64 1 monotonic
  %size = load i64, ptr %size.at
  %chunk = load i64, ptr %chunk.at
  %row = load i64, ptr %row.at
  %before = mul i64 %thread, %row
  %offset = add i64 %before, $job_bytes
  %scratch = getelementptr i8, ptr %job, i64 %offset
  call void @worker(ptr %job, ptr %scratch, ptr %buffers, ptr %shape, i64 %size, i64 %chunk)
  ret void
}

define internal void @task(ptr %job) {
  %unused = alloca ptr
  call void @work(ptr %job)
  %running.at = getelementptr %Job, ptr %job, i64 0, i32 2
  %running = atomicrmw sub ptr %running.at, i64 1 acq_rel
  %is_last = icmp eq i64 %running, 1
  br i1 %is_last, label %complete, label %done
complete:
  %api.at = getelementptr %Job, ptr %job, i64 0, i32 5
  %future.at = getelementptr %Job, ptr %job, i64 0, i32 6
  %api = load ptr, ptr %api.at
  %future = load ptr, ptr %future.at
  %error = call ptr @ask(ptr %api, i64 $set_available,
    ptr %future, ptr null, ptr null, i64 24, ptr %unused)
  br label %done
done:
  ret void
}

; Copies the address of the data of each buffer in a list.
define internal void @collect(ptr %list, ptr %targets) {
entry:
  %count.at = getelementptr %List, ptr %list, i64 0, i32 2
  %items.at = getelementptr %List, ptr %list, i64 0, i32 4
  %count = load i64, ptr %count.at
  %items = load ptr, ptr %items.at
  br label %test
test:
  %k = phi i64 [0, %entry], [%next, %copy]
  %more = icmp slt i64 %k, %count
  br i1 %more, label %copy, label %done
copy:
  %item.at = getelementptr ptr, ptr %items, i64 %k
  %item = load ptr, ptr %item.at
  %data.at = getelementptr %Buffer, ptr %item, i64 0, i32 3
  %data = load ptr, ptr %data.at
  %target = getelementptr ptr, ptr %targets, i64 %k
  store ptr %data, ptr %target
  %next = add i64 %k, 1
  br label %test
done:
  ret void
}

define ptr @$name(ptr %frame) {
entry:
  %answer = alloca ptr
  %extension.at = getelementptr %Frame, ptr %frame, i64 0, i32 1
  %extension = load ptr, ptr %extension.at
  %is_plain = icmp eq ptr %extension, null
  br i1 %is_plain, label %check, label %extended
extended:
  %type.at = getelementptr %Extension, ptr %extension, i64 0, i32 1
  %type = load i32, ptr %type.at
  %wants_metadata = icmp eq i32 %type, 1
  br i1 %wants_metadata, label %describe, label %check
describe:
  %metadata.at = getelementptr %Extension, ptr %extension, i64 0, i32 3
  %metadata = load ptr, ptr %metadata.at
  %version.at = getelementptr %Metadata, ptr %metadata, i64 0, i32 1
  %traits.at = getelementptr %Metadata, ptr %metadata, i64 0, i32 2
  store %Version { i64 24, ptr null, i32 0, i32 3 }, ptr %version.at
  store i32 0, ptr %traits.at
  ret ptr null
check:
  %api.at = getelementptr %Frame, ptr %frame, i64 0, i32 2
  %api = load ptr, ptr %api.at
  %major.at = getelementptr %Api, ptr %api, i64 0, i32 2, i32 2
  %major = load i32, ptr %major.at
  %api_bytes = load i64, ptr %api
  %frame_bytes = load i64, ptr %frame
  %is_same_major = icmp eq i32 %major, 0
  %has_functions = icmp uge i64 %api_bytes, 168
  %has_fields = icmp uge i64 %frame_bytes, 168
  %is_complete = and i1 %has_functions, %has_fields
  %is_known = and i1 %is_same_major, %is_complete
  br i1 %is_known, label %prepare, label %refuse
refuse:
  %code = inttoptr i64 $failed_precondition to ptr
  %refusal = call ptr @ask(ptr %api, i64 $create_error,
    ptr @message, ptr %code, ptr null, i64 28, ptr %answer)
  ret ptr %refusal
prepare:
  %inputs = getelementptr %Frame, ptr %frame, i64 0, i32 5
  %results = getelementptr %Frame, ptr %frame, i64 0, i32 6
  %items.at = getelementptr %List, ptr %results, i64 0, i32 4
  %items = load ptr, ptr %items.at
  %room.at = getelementptr ptr, ptr %items, i64 $results
  %room = load ptr, ptr %room.at
  %room.data.at = getelementptr %Buffer, ptr %room, i64 0, i32 3
  %room.data = load ptr, ptr %room.data.at
  %room.dims.at = getelementptr %Buffer, ptr %room, i64 0, i32 5
  %room.dims = load ptr, ptr %room.dims.at
  %threads = load i64, ptr %room.dims
  %address = ptrtoint ptr %room.data to i64
  %negated = sub i64 0, %address
  %padding = and i64 %negated, $last_byte_of_line
  %job = getelementptr i8, ptr %room.data, i64 %padding
  %first = load ptr, ptr %items
  %dims.at = getelementptr %Buffer, ptr %first, i64 0, i32 5
  %dims = load ptr, ptr %dims.at
  %shape = load [$rank x i64], ptr %dims
$size
  ; Each thread comes back for more at least 32 times, so that they end together.
  %shares = mul i64 %threads, 32
  %share = udiv i64 %size, %shares
  %is_large = icmp ugt i64 %share, 63
  %rounded = add i64 %share, 1
  %chunk = select i1 %is_large, i64 64, i64 %rounded
  %job.2 = insertvalue %Job zeroinitializer, i64 %threads, 2
  %job.3 = insertvalue %Job %job.2, i64 %size, 3
  %job.4 = insertvalue %Job %job.3, i64 %chunk, 4
  %job.5 = insertvalue %Job %job.4, ptr %api, 5
  %job.7 = insertvalue %Job %job.5, i64 $scratch_bytes, 7
  %job.8 = insertvalue %Job %job.7, [$rank x i64] %shape, 8
  store %Job %job.8, ptr %job
  %sources = getelementptr %Job, ptr %job, i64 0, i32 9
  %targets = getelementptr ptr, ptr %sources, i64 $inputs
  call void @collect(ptr %inputs, ptr %sources)
  call void @collect(ptr %results, ptr %targets)
  %is_alone = icmp eq i64 %threads, 1
  br i1 %is_alone, label %alone, label %promise
alone:
  call void @work(ptr %job)
  ret ptr null
promise:
  %failure = call ptr @ask(ptr %api, i64 $create_future,
    ptr null, ptr null, ptr null, i64 24, ptr %answer)
  %has_future = icmp eq ptr %failure, null
  br i1 %has_future, label %share_out, label %fail
fail:
  ret ptr %failure
share_out:
  %future = load ptr, ptr %answer
  %future.in_job = getelementptr %Job, ptr %job, i64 0, i32 6
  %future.in_frame = getelementptr %Frame, ptr %frame, i64 0, i32 8
  store ptr %future, ptr %future.in_job
  store ptr %future, ptr %future.in_frame
  %context.at = getelementptr %Frame, ptr %frame, i64 0, i32 3
  %context = load ptr, ptr %context.at
  br label %schedule
schedule:
  %helpers = phi i64 [1, %share_out], [%more_helpers, %scheduled]
  %error = call ptr @ask(ptr %api, i64 $schedule,
    ptr %context, ptr @task, ptr %job, i64 40, ptr %answer)
  %is_scheduled = icmp eq ptr %error, null
  br i1 %is_scheduled, label %scheduled, label %stand_in
stand_in:
  %ignored = call ptr @ask(ptr %api, i64 $destroy_error,
    ptr %error, ptr null, ptr null, i64 24, ptr %answer)
  call void @task(ptr %job)
  br label %scheduled
scheduled:
  %more_helpers = add i64 %helpers, 1
  %needs_more = icmp ult i64 %more_helpers, %threads
  br i1 %needs_more, label %schedule, label %join_in
join_in:
  call void @task(ptr %job)
  ret ptr null
}
""")
# The places of the interface's functions in its table, and one of its codes.
_NUMBERS = {"create_error": 0, "destroy_error": 2, "schedule": 11, "create_future": 13}
_NUMBERS |= {"set_available": 14, "failed_precondition": 9}
_MESSAGE = "jaxlm does not know this version of XLA's interface. Set JAXLM_COMPILER=xla."
NAME = "jaxlm_lanes"


def _job_bytes(rank: int, buffers: int) -> int:
    return _JOB_BYTES + (8 * (rank + buffers)) // CACHE_LINE * CACHE_LINE


def row_bytes(scratch_bytes: int, rank: int, inputs: int, results: int) -> int:
    """How long a row of the last result must be."""
    return CACHE_LINE + _job_bytes(rank, inputs + results + 1) + scratch_bytes


def module_text(
    worker: str, declarations: str, scratch_bytes: int, rank: int, inputs: int, results: int
) -> str:
    """A module whose function `NAME` is the handler. Every result has the batch's `rank` axes."""
    size = ["%size.0 = add i64 0, 1"]
    for axis in range(rank):
        size.append(f"%length.{axis} = extractvalue [{rank} x i64] %shape, {axis}")
        size.append(f"%size.{axis + 1} = mul i64 %size.{axis}, %length.{axis}")
    return _MODULE.substitute(
        _NUMBERS,
        name=NAME,
        worker=worker,
        declarations=declarations,
        size="\n".join([*size, f"%size = add i64 %size.{rank}, 0"]),
        message=_MESSAGE,
        message_bytes=len(_MESSAGE) + 1,
        rank=rank,
        inputs=inputs,
        results=results,
        buffers=inputs + results + 1,
        job_bytes=_job_bytes(rank, inputs + results + 1),
        scratch_bytes=scratch_bytes,
        last_byte_of_line=CACHE_LINE - 1,
    )
