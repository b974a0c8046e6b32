"""The loop over groups and members, and the record that it is called with.

`call` is 64-bit words: t and dt as doubles, then a descriptor for each of x, a, out and noise. A
descriptor is an address, a shape (groups, rows, members) and three strides in bytes; members are
always adjacent. Then come the vectors line and reading, each as an address, a length and a stride.

There is one copy of the arithmetic. Only the loads before it and the stores after it come twice:
plain for a whole vector of members, and masked for the last few.
"""

from collections.abc import Sequence

import numpy as np

from .._arrays import Array
from .vectors import ATTRIBUTES, Code, Module, Vector

ENTRY = "kernel"
_NUMBERS = ("t", "dt")
_ARRAYS = ("x", "a", "out", "noise")
_VECTORS, _VECTOR_WORDS = ("line", "reading"), 3
_ADDRESS, _GROUPS, _MEMBERS, _GROUP_STRIDE, _ROW_STRIDE, _DESCRIPTOR_WORDS = 0, 1, 3, 4, 5, 7

_MASKED = """
declare {vector} @llvm.masked.load.{suffix}({vector}*, i32, {mask}, {vector})
declare void @llvm.masked.store.{suffix}({vector}, {vector}*, i32, {mask})"""

# Without masked instructions each of these is a branch a lane, so there must be only one copy.
_MASKED_BY_CALL = """
define internal {vector} @load.{suffix}({vector}* %p, i32 %a, {mask} %m, {vector} %v) noinline {{
  %r = call {vector} @llvm.masked.load.{suffix}({vector}* %p, i32 8, {mask} %m, {vector} %v)
  ret {vector} %r
}}
define internal void @store.{suffix}({vector} %v, {vector}* %p, i32 %a, {mask} %m) noinline {{
  call void @llvm.masked.store.{suffix}({vector} %v, {vector}* %p, i32 8, {mask} %m)
  ret void
}}"""

_KERNEL = """
define i32 @{entry}(i8* %unused0, i8* %unused1, i64* %call) {attributes} {{
start:
  {once}
  %has_groups = icmp sgt i64 {groups}, 0
  %has_members = icmp sgt i64 {members}, 0
  %has_work = and i1 %has_groups, %has_members
  br i1 %has_work, label %next_group, label %end
next_group:
  %group = phi i64 [0, %start], [%following_group, %group_done]
  br label %next_vector
next_vector:
  %member = phi i64 [0, %next_group], [%following_member, %vector_done]
  %offset = shl i64 %member, 3
  %left = sub i64 {members}, %member
  %is_whole = icmp sge i64 %left, {width}
  {starts}
  br i1 %is_whole, label %load_whole, label %load_part
load_whole:
  {load_whole}
  br label %body
load_part:
  {load_part}
  br label %body
body:
  {loaded}
  {body}
  br i1 %is_whole, label %store_whole, label %store_part
store_whole:
  {store_whole}
  br label %vector_done
store_part:
  {store_part}
  br label %vector_done
vector_done:
  %following_member = add i64 %member, {width}
  %more_members = icmp slt i64 %following_member, {members}
  br i1 %more_members, label %next_vector, label %group_done
group_done:
  %following_group = add i64 %group, 1
  %more_groups = icmp slt i64 %following_group, {groups}
  br i1 %more_groups, label %next_group, label %end
end:
  ret i32 0
}}"""


def call_record(t: float, dt: float, arrays: dict[str, Array]) -> Array:
    """The record for these arrays, which the caller keeps alive."""
    words = np.zeros(_first_word(_VECTORS[-1]) + _VECTOR_WORDS, np.int64)
    words.view(float)[: len(_NUMBERS)] = t, dt
    for name, array in arrays.items():
        descriptor = array.ctypes.data, *array.shape, *array.strides
        words[_first_word(name) :][: len(descriptor)] = descriptor
    return words


def _first_word(array: str) -> int:
    if array in _VECTORS:
        return _first_word(_ARRAYS[-1]) + _DESCRIPTOR_WORDS + _VECTOR_WORDS * _VECTORS.index(array)
    return len(_NUMBERS) + _DESCRIPTOR_WORDS * _ARRAYS.index(array)


class Rows:
    """An array's rows, each loaded only if it is used."""

    def __init__(self, loop: "Loop", array: str) -> None:
        self._loop, self._array = loop, array
        self._loaded: dict[int, Vector] = {}

    def __getitem__(self, row: int) -> Vector:
        if row not in self._loaded:
            self._loaded[row] = self._loop.load(self._array, row)
        return self._loaded[row]


class Loop:
    def __init__(self, width: int, has_masks: bool) -> None:
        self.code = Code(Module(width))
        self._vector, self._suffix = self.code.module.vector(), f"v{width}f64.p0v{width}f64"
        self._masked = "llvm.masked." if has_masks else ""
        self.code.module.definitions["masked"] = (
            _MASKED if has_masks else _MASKED + _MASKED_BY_CALL
        ).format(vector=self._vector, suffix=self._suffix, mask=self.code.module.vector("i1"))
        sections = ("starts", "load_whole", "load_part", "loaded", "store_whole", "store_part")
        self._sections: dict[str, list[str]] = {name: [] for name in sections}
        self._starts: dict[str, tuple[str, str]] = {}
        self._masks = {name: self._mask(name) for name in ("load_part", "store_part")}

    def number(self, name: str) -> Vector:
        word = self._word(_NUMBERS.index(name))
        return self.code.shared(self.code.write(f"bitcast i64 {word} to double", self.code.once))

    def entry(self, vector: str, index: int) -> Vector:
        code = self.code
        start = code.write(f"inttoptr i64 {self._word(_first_word(vector))} to double*", code.once)
        place = code.write(f"getelementptr double, double* {start}, i64 {index}", code.once)
        return code.shared(code.write(f"load double, double* {place}", code.once))

    def load(self, array: str, row: int) -> Vector:
        self.code.module.spend(4)
        address = self._address(array, row, "load_whole")
        whole = self._write("load_whole", f"load {self._vector}, {address}, align 8")
        # Idle lanes hold 1, on which no function is slow.
        arguments = f"{self._address(array, row, 'load_part')}, i32 8, {self._masks['load_part']}"
        call = f"@{self._masked}load.{self._suffix}({arguments}, {self.code.vector(1.0)})"
        part = self._write("load_part", f"call {self._vector} {call}")
        either = f"phi {self._vector} [{whole}, %load_whole], [{part}, %load_part]"
        return Vector(self.code, self._write("loaded", either))

    def finish(self, array: str, rows: Sequence[Vector]) -> str:
        """Store the rows, and return the whole module's text."""
        self.code.module.spend(4 * len(rows))
        for row, value in enumerate(rows):
            whole, part = (self._address(array, row, f"store_{how}") for how in ("whole", "part"))
            self._sections["store_whole"].append(f"store {value}, {whole}, align 8")
            arguments = f"{value}, {part}, i32 8, {self._masks['store_part']}"
            call = f"call void @{self._masked}store.{self._suffix}({arguments})"
            self._sections["store_part"].append(call)
        groups, members = (self._word(_first_word("x") + word) for word in (_GROUPS, _MEMBERS))
        sections = self._sections | {"once": self.code.once, "body": self.code.body}
        self.code.module.definitions[ENTRY] = _KERNEL.format(
            entry=ENTRY,
            attributes=ATTRIBUTES,
            width=self.code.module.width,
            groups=groups,
            members=members,
            **{name: "\n  ".join(lines) for name, lines in sections.items()},
        )
        return self.code.module.text()

    def _write(self, section: str, instruction: str) -> str:
        return self.code.write(instruction, self._sections[section])

    def _word(self, index: int) -> str:
        address = self.code.write(f"getelementptr i64, i64* %call, i64 {index}", self.code.once)
        return self.code.write(f"load i64, i64* {address}", self.code.once)

    def _mask(self, section: str) -> str:
        module = self.code.module
        left = self.code.spread("%left", "i64", self._sections[section])
        lanes = ", ".join(f"i64 {lane}" for lane in range(module.width))
        mask = self._write(section, f"icmp sgt {module.vector('i64')} {left}, <{lanes}>")
        return f"{module.vector('i1')} {mask}"

    def _address(self, array: str, row: int, section: str) -> str:
        if array not in self._starts:
            address, group_stride, row_stride = (
                self._word(_first_word(array) + word)
                for word in (_ADDRESS, _GROUP_STRIDE, _ROW_STRIDE)
            )
            skipped = self._write("starts", f"mul i64 %group, {group_stride}")
            group = self._write("starts", f"add i64 {address}, {skipped}")
            self._starts[array] = self._write("starts", f"add i64 {group}, %offset"), row_stride
        start, row_stride = self._starts[array]
        skipped = self._write(section, f"mul i64 {row_stride}, {row}")
        address = self._write(section, f"add i64 {start}, {skipped}")
        pointer = f"{self._vector}*"
        return f"{pointer} " + self._write(section, f"inttoptr i64 {address} to {pointer}")
