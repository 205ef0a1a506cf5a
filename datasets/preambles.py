"""The long PRACH preambles of LTE (TS 36.211, 5.7) and NR (TS 38.211, 6.3.3), in the unrestricted set."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array, InputError, as_choice, as_count

LENGTH, PREAMBLES = 839, 64
# The standards count time in samples at this rate.
BASIC_RATE = 30.72e6


class Format(NamedTuple):
    spacing: float  # of the subcarriers, in Hz
    prefix: float  # in seconds
    repeats: int  # of the sequence

    @property
    def duration(self) -> float:
        return self.prefix + self.repeats / self.spacing


# The spacing, the prefix in basic samples, and the repeats of formats 0 to 3.
FORMATS = {
    "lte": ((1250, 3168, 1), (1250, 21024, 1), (1250, 6240, 2), (1250, 21024, 2)),
    "nr": ((1250, 3168, 1), (1250, 21024, 2), (1250, 4688, 4), (5000, 3168, 4)),
}
# N_CS by the spacing and zeroCorrelationZoneConfig.
CYCLIC_SHIFTS = {
    1250: (0, 13, 15, 18, 22, 26, 32, 38, 46, 59, 76, 93, 119, 167, 279, 419),
    5000: (0, 13, 26, 33, 38, 41, 49, 55, 64, 76, 93, 119, 139, 209, 279, 419),
}
# The roots u of the even logical indices (table 5.7.2-4, or 6.3.3.1-3). Each is followed by 839 - u.
_EVEN_ROOTS = """
129 140 120 210 168 84 105 93 70 60 2 1 56 112 148 80 42 40 35 73 146 31 28 30 27 29 24 48 68 74 178 136 86 78
43 39 20 21 95 202 190 181 137 125 151 217 128 142 122 203 118 110 89 103 61 55 15 14 12 23 34 37 46 207 179
145 130 223 228 227 132 133 143 135 161 201 173 106 83 91 66 53 10 9 7 8 16 47 64 57 104 101 108 208 184 197
191 121 141 149 216 218 152 144 134 138 199 162 176 119 158 164 174 171 170 87 169 88 107 81 82 100 98 71 59
65 50 49 26 17 13 6 5 33 51 75 99 96 97 166 172 175 187 163 185 200 114 189 115 194 195 192 182 157 156 211
154 123 139 212 153 213 215 150 225 224 221 220 127 147 124 193 205 206 116 160 186 167 79 85 77 92 58 62 69
54 36 32 25 18 11 4 3 19 22 41 38 44 52 45 63 67 72 76 94 102 90 109 165 111 209 204 117 188 159 198 113 183
180 177 196 155 214 126 131 219 222 226 230 232 262 252 418 416 413 411 376 395 283 285 379 390 363 384 388
386 361 387 360 310 354 328 315 337 349 335 324 323 320 334 359 295 385 292 291 381 399 380 397 369 377 410
407 281 414 247 277 271 272 264 259 237 239 244 243 275 278 250 246 417 248 394 393 370 365 300 299 364 362
298 312 313 314 353 352 343 327 350 326 319 332 333 348 347 322 330 338 341 340 342 301 366 401 371 408 375
249 269 238 234 257 273 255 254 245 251 412 372 282 403 396 392 391 382 389 294 297 311 344 345 318 331 325
321 346 339 351 306 289 400 378 374 415 270 241 231 260 268 276 409 398 290 304 308 358 316 293 288 284 368
253 256 263 242 274 402 383 357 329 317 307 286 287 266 261 236 303 356 355 405 404 406 235 267 302 309 265
233 367 296 336 305 373 280 279 419 240 258 229
"""
ROOTS = tuple(root for u in map(int, _EVEN_ROOTS.split()) for root in (u, LENGTH - u))


def preamble_format(standard: str, number: int) -> Format:
    formats = FORMATS[as_choice(standard, "standard", FORMATS)]
    if as_count(number, "format", 0) >= len(formats):
        raise InputError(f"format is {number}; pass one of the long formats, 0 to 3")
    spacing, prefix, repeats = formats[number]
    return Format(spacing, prefix / BASIC_RATE, repeats)


def cyclic_shift_of(zone: int, spacing: float) -> int:
    """N_CS for a cell's zeroCorrelationZoneConfig."""
    if as_count(zone, "zero_correlation_zone", 0) > 15:
        raise InputError(f"zero_correlation_zone is {zone}; pass 0 to 15, or N_CS itself as cyclic_shift")
    return CYCLIC_SHIFTS[int(spacing)][zone]


@lru_cache(maxsize=8)
def _preambles(root_index: int, cyclic_shift: int) -> Array:
    later, shift = np.divmod(np.arange(PREAMBLES), LENGTH // cyclic_shift if cyclic_shift else 1)
    n = (np.arange(LENGTH)[:, None] + shift * cyclic_shift) % LENGTH
    roots = np.take(ROOTS, root_index + later, mode="wrap")
    sequences = np.exp(-2j * np.pi * (roots * (n * (n + 1) // 2) % LENGTH) / LENGTH)
    tones = np.fft.fft(sequences, axis=0, norm="ortho")
    tones.flags.writeable = False
    return tones


def prach_preambles(root_index: int, cyclic_shift: int) -> Array:
    """A cell's 64 preambles on their 839 subcarriers, as a read-only array (subcarrier, preamble).

    Parameters
    ----------
    root_index : int
        The logical index of the first root, 0 to 837: rootSequenceIndex.
    cyclic_shift : int
        N_CS, such as 13. With 0, each preamble has a root of its own.

    Examples
    --------
    >>> preambles = prach_preambles(22, 13)
    >>> preambles.shape, float(abs(np.vdot(preambles[:, 0], preambles[:, 1])).round(6))
    ((839, 64), 0.0)
    """
    if as_count(root_index, "root_index", 0) >= len(ROOTS):
        raise InputError(f"root_index is {root_index}; pass the logical index, from 0 to 837")
    if as_count(cyclic_shift, "cyclic_shift", 0) not in (
        known := sorted(set().union(*CYCLIC_SHIFTS.values()))
    ):
        raise InputError(
            f"cyclic_shift is {cyclic_shift}; pass N_CS, one of {', '.join(map(str, known))}, or else its "
            "index as zero_correlation_zone"
        )
    return _preambles(int(root_index), int(cyclic_shift))
