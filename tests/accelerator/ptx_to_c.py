"""PTX as C, one statement for each instruction. One that is not known here is an error."""

import re

import numpy as np

SPECIAL = {"%tid.x": "tid", "%ntid.x": "ntid", "%ctaid.x": "ctaid", "%nctaid.x": "nctaid"}
OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%"}
OPERATORS |= {"and": "&", "or": "|", "xor": "^"}
TESTS = {
    **{
        name: f"a {sign} b"
        for name, sign in zip("eq lt le gt ge".split(), "== < <= > >=".split(), strict=True)
    },
    **{
        f"{name}u": f"!(a {sign} b)"
        for name, sign in zip("ne ge gt le lt".split(), "== < <= > >=".split(), strict=True)
    },
    "ne": "a < b || a > b",
    "equ": "!(a < b || a > b)",
    "num": "a == a && b == b",
    "nan": "a != a || b != b",
}
ROUNDINGS = {"rni": "nearbyint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
UNMODELLED = {"approx", "full", "sat", "cc", "rz", "rm", "rp", "ftz", "NaN"}


def bits(kind):
    return 1 if kind == "pred" else int(kind[1:])


def identifier(text):
    return re.sub(r"\W", "_", text)


def raw(operand):
    if re.fullmatch("0[fFdD][0-9A-Fa-f]{8,16}", operand):
        return f"0x{operand[2:]}ull"
    if re.fullmatch(r"-?(0x[0-9A-Fa-f]+|\d+)U?", operand):
        return f"(u64)({operand.rstrip('U')}ull)"
    if operand[0] == "%":
        return SPECIAL.get(operand, f"r_{operand[1:]}")
    return f"(u64){identifier(operand)}"


def get(operand, kind):
    return f"as_{kind}({raw(operand)})" if kind[0] == "f" else f"(({kind}){raw(operand)})"


def put(operand, kind, value):
    return f"{raw(operand)} = {f'of_{kind}({value})' if kind[0] == 'f' else f'({kind})({value})'};"


def members(operand):
    return [member.strip() for member in operand.strip("{}").split(",")]


def address(operand, kind, count=1):
    base, _, offset = operand.strip("[]").partition("+")
    return f"({kind} *)checked({raw(base)} + ({offset or 0}), {count * bits(kind) // 8})"


def parameter(operand):
    """A function's own, a kernel's, or one that is passed to a function."""
    name = operand.strip("[]").removesuffix("+0")
    if found := re.fullmatch(r"\w+_param_(\d+)", name):
        return f"given[{found[1]}]"
    return f"passed[{name[5:]}]" if name.startswith("param") else "returned"


def converted(flags, target, source, value):
    if rounding := next((ROUNDINGS[flag] for flag in flags if flag in ROUNDINGS), None):
        value = f"{rounding}({value})"
    if source[0] != "f" or target[0] == "f":
        return value
    limits = np.iinfo(f"{'int' if target[0] == 's' else 'uint'}{bits(target)}")
    low, high = (f"({target}){end % 2**64}ull" for end in (limits.min, limits.max))
    clipped = f"x >= {limits.max}. ? {high} : x <= {limits.min}. ? {low} : ({target})x"
    # A NaN becomes zero, unless either type has 64 bits.
    nan = f"({target})(1ull << {bits(target) - 1})" if 64 in (bits(source), bits(target)) else 0
    return f"({{ f64 x = {value}; x != x ? {nan} : {clipped}; }})"


def movement(op, flags, operands):
    """The statement for an instruction that moves data or control, and otherwise None."""
    kind = flags[-1] if flags else ""
    match op:
        case "ret":
            return "goto end;"
        case "bra":
            return f"goto {identifier(operands[0])};"
        case "call":
            return f"returned = {identifier(operands[1])}(passed);"
        case "bar" if "warp" in flags:
            return "wait_for_warp();"
        case "vote" if "any" in flags:
            return put(operands[0], kind, f"any({get(operands[1], kind)})")
        case "ld" if "param" in flags:
            return f"{raw(operands[0])} = {parameter(operands[1])};"
        case "st" if "param" in flags:
            return f"{parameter(operands[0])} = {raw(operands[1])};"
        case "ld" | "st":
            values, place = operands if op == "ld" else operands[::-1]
            moves = [
                put(value, kind, f"p[{k}]") if op == "ld" else f"p[{k}] = {get(value, kind)};"
                for k, value in enumerate(members(values))
            ]
            return f"{kind} *p = {address(place, kind, len(moves))}; {' '.join(moves)}"
        case "atom" if "add" in flags:
            update = f"{put(operands[0], kind, '*p')} *p += step;"
            step = get(operands[2], kind)
            return f"{kind} *p = {address(operands[1], kind)}, step = {step}; {update}"
        case "mov" if "{" in operands[0]:
            size, whole = bits(kind) // len(parts := members(operands[0])), raw(operands[1])
            pairs = [(part, f"{whole} >> {k * size}") for k, part in enumerate(parts)]
            return " ".join(put(part, f"b{size}", value) for part, value in pairs if part != "_")
        case "mov" if "{" in operands[1]:
            size = bits(kind) // len(parts := members(operands[1]))
            shifted = [
                f"(u64){get(part, f'b{size}')} << {k * size}" for k, part in enumerate(parts)
            ]
            return put(operands[0], kind, " | ".join(shifted))
    return None


def arithmetic(op, flags, operands):
    """The type and the value of an instruction's result."""
    kind, size = flags[-1], bits(flags[-1])
    a, b, c, *_ = [get(operand, kind) for operand in operands] + ["", ""]
    is_float, suffix = kind[0] == "f", "f" * (kind == "f32")
    match op:
        case "mov" | "cvta":
            return kind, a
        case "cvt":
            return flags[-2], converted(flags, flags[-2], kind, a)
        case "setp" if len(flags) == 2:
            return "pred", f"({{ {kind} a = {a}, b = {b}; {TESTS[flags[0]]}; }})"
        case "selp":
            return kind, f"{raw(operands[2])} ? {a} : {b}"
        case "mul" | "mad" if "wide" in flags:
            wide = f"{kind[0]}{2 * size}"
            return wide, f"({wide}){a} * {b} + {get(operands[2], wide) if op == 'mad' else 0}"
        case "mul" if "hi" in flags:
            return kind, f"({'unsigned ' * (kind[0] == 'u')}__int128){a} * {b} >> {size}"
        case "mad" if "lo" in flags:
            return kind, f"{a} * {b} + {c}"
        case "fma":
            return kind, f"__builtin_fma{suffix}({a}, {b}, {c})"
        case "min" | "max" if is_float:  # −0 counts as below +0.
            is_first = f"{'!' * (op == 'max')}signbit({a})"
            return kind, f"{a} == {b} ? ({is_first} ? {a} : {b}) : f{op}{suffix}({a}, {b})"
        case "min" | "max":
            return kind, f"{a} {'<' if op == 'min' else '>'} {b} ? {a} : {b}"
        case "shl" | "shr":
            count, filling = get(operands[1], "u32"), f"{a} >> {size - 1}" if kind[0] == "s" else 0
            return (
                kind,
                f"{count} >= {size} ? {filling} : {a} {'<<' if op == 'shl' else '>>'} {count}",
            )
        case "shf" if "wrap" in flags:
            joined, count = f"((u64){b} << 32 | {a})", f"({c} & 31)"
            return kind, f"{joined} << {count} >> 32" if "l" in flags else f"{joined} >> {count}"
        case "bfe":
            start, length = (get(operand, "u32") for operand in operands[1:])
            return kind, f"({kind})({a} << ({size} - {start} - {length})) >> ({size} - {length})"
        case "shfl" if "bfly" in flags or "idx" in flags:
            return kind, f"shuffle({a}, {'tid ^ ' * ('bfly' in flags)}{b})"
        case "prmt" if len(flags) == 1:
            return kind, f"permute({a}, {b}, {c})"
        case "neg":
            return kind, f"-{a}"
        case "not":
            return kind, f"{'!' if kind == 'pred' else '~'}{a}"
        case "abs":
            return kind, f"{f'fabs{suffix}' if is_float else 'llabs'}({a})"
        case "sqrt":
            return kind, f"sqrt{suffix}({a})"
        case "rcp":
            return kind, f"1 / {a}"
        case "copysign":
            return kind, f"copysign{suffix}({b}, {a})"
        case _ if op in OPERATORS:
            return kind, f"{a} {OPERATORS[op]} {b}"
    raise NotImplementedError(op, flags)


def statement(line):
    guard, opcode, rest = re.fullmatch(r"(?:@(!?%\w+)\s+)?(\S+)\s*(.*)", line, re.S).groups()
    (op, *flags), operands = opcode.split("."), re.findall(r"[{][^}]*[}]|[^,\s]+", rest)
    if UNMODELLED.intersection(flags):
        raise NotImplementedError(opcode)
    text = movement(op, flags, operands) or put(operands[0], *arithmetic(op, flags, operands[1:]))
    condition = f"if ({'!' * (guard[0] == '!')}{raw(guard.lstrip('!'))}) " if guard else ""
    return f"{condition}{{ {text} }}"


def function_body(body):
    body = re.sub(r"\btmp\b", "%tmp", body)
    registers = sorted(set(re.findall(r"%([A-Za-z]+\d*)\b(?![.<])", body)))
    lines = ["u64 passed[8], returned;", *(f"u64 r_{name};" for name in registers)]
    if stack := re.search(r"\.local \.align \d+ \.b8\s+(\w+)\[(\d+)\]", body):
        name, size = stack.groups()
        lines += [f"_Alignas(64) u8 {name}[{size}]; memset({name}, 255, {size});"]
        lines += [f"self->stack_start = (u64){name}, self->stack_end = (u64){name} + {size};"]
    uncounted = 0
    for line in (part.lstrip("{} \n\t").strip() for part in re.split(r";|(?<=:)\n", body)):
        if not line or line[0] == ".":
            continue
        is_label = line.endswith(":")
        uncounted += not is_label
        if is_label or re.match(r"(@\S+\s+)?(bra|ret)", line):
            lines.append(f"self->instructions += {uncounted};")
            uncounted = 0
        lines.append(f"{identifier(line[:-1])}:;" if is_label else statement(line))
    return "\n".join(lines)


def to_c(ptx):
    """The definitions that `ptx_runtime.c` expects. Memory starts as NaN."""
    ptx, parts, regions, clearing = re.sub("//.*", "", ptx), [], "", ""
    pattern = r"\.(global|const|shared) \.align \d+ \.b8 ([\w$]+)\[(\d+)\](?: = (\{.*?\}))?;"
    for space, name, size, values in re.findall(pattern, ptx, re.S):
        parts.append(f"static _Alignas(64) u8 {identifier(name)}[{size}] = {values or '{0}'};")
        regions += f"add_region({identifier(name)}, {size});"
        clearing += f"memset({identifier(name)}, 255, {size});" * (space == "shared")
    parts.append(f"static void add_own_regions(void) {{ {regions} }}")
    parts.append(f"static void clear_shared_memory(void) {{ {clearing} }}")
    pattern = r"\.(entry|func)\s+(?:\(.*?\)\s+)?([\w$]+)\([^{;]*^\{(.*?)^\}"
    for kind, name, body in re.findall(pattern, ptx, re.S | re.M):
        if kind == "entry":
            head, tail = "static void kernel(void) { u64 *given = parameters;", "end:; }"
        else:
            head, tail = f"static u64 {identifier(name)}(u64 *given) {{", "end: return returned; }"
            parts.insert(0, f"static u64 {identifier(name)}(u64 *given);")
        parts += [head, function_body(body), tail]
    return "\n".join(parts)
