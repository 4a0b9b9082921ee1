"""Abaqus input decks. meshio lacks their surfaces and their heat-transfer elements."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError
from dbfe_fem.geometry.mesh_files.contents import Contents, Label, Numbering, Piece, rows_by_value
from dbfe_fem.geometry.mesh_files.shapes import (
    HEX,
    LINE,
    PYRAMID,
    QUAD,
    TETRA,
    TRIANGLE,
    WEDGE,
    Shape,
    corners,
)

# Element names, with the number of nodes as their group, and the shape for each such number.
FAMILIES = (
    (r"(?:DCC|DC|AC|C)3D(\d+)", {4: TETRA, 10: TETRA, 5: PYRAMID, 6: WEDGE, 15: WEDGE, 8: HEX, 20: HEX}),
    (r"(?:DC1D|DCC1D|T[23]D|R2D)(\d)", {2: LINE, 3: LINE}),
    (
        r"(?:CP[SE]G?|(?:DCC|DC|AC)(?:2D|AX)|CAX|DS|STRI|S|M3D|R3D|SFM3D)(\d)",
        {3: TRIANGLE, 6: TRIANGLE, 4: QUAD, 8: QUAD, 9: QUAD},
    ),
)
FACES = {
    TETRA: corners("012 031 132 230"),
    PYRAMID: corners("0123 041 142 243 340"),
    WEDGE: corners("012 354 0341 1452 2530"),
    HEX: corners("0123 4765 0451 1562 2673 3740"),
}
# Keywords that make or move nodes or elements. To skip one would give a different mesh.
UNSUPPORTED = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")


@dataclass
class Card:
    """A keyword line and the rows under it."""

    keyword: str
    options: dict[str, str]
    rows: list[list[str]] = field(default_factory=list)


class Sets:
    """Named sets of node or element numbers. Abaqus ignores the case of their names."""

    def __init__(self) -> None:
        self.members: dict[str, list[int]] = {}
        self.shown: dict[str, str] = {}

    def add(self, card: Card, option: str, members: list[int]) -> None:
        if name := card.options.get(option):
            self.members.setdefault(name.upper(), []).extend(members)
            if "INTERNAL" not in card.options:
                self.shown.setdefault(name.upper(), name)

    def resolve(self, word: str) -> list[int]:
        """A number or a set's name, with or without its instance before it."""
        for name in (word.upper(), word.upper().partition(".")[2]):
            if name.isdigit():
                return [int(name)]
            if name in self.members:
                return self.members[name]
        raise InputError(f"the set '{word}' is used but never defined. Export the mesh again.")

    def listed(self, card: Card) -> list[int]:
        if "GENERATE" not in card.options:
            return [member for row in card.rows for word in row for member in self.resolve(word)]
        ranges = [[*map(int, row), 1] for row in card.rows if row]
        return [member for first, last, step, *_ in ranges for member in range(first, last + 1, step)]

    def labelled(self) -> Iterator[tuple[Label, Array]]:
        return ((Label(name), np.array(self.members[key], dtype=int)) for key, name in self.shown.items())


class Elements:
    """All elements, found by their numbers."""

    def __init__(self, blocks: list[tuple[Shape, Array]], node_position: Numbering) -> None:
        self.pieces = [Piece(shape, node_position(table[:, 1:])) for shape, table in blocks]
        self.position = Numbering(np.concatenate([table[:, 0] for _, table in blocks]), "element")
        self.starts = np.cumsum([0, *(len(table) for _, table in blocks)])

    def select(self, numbers: Array) -> Iterator[tuple[Piece, Array]]:
        positions = self.position(numbers)
        for block, rows in rows_by_value(np.searchsorted(self.starts[1:], positions, side="right")):
            yield self.pieces[block], positions[rows] - self.starts[block]


def read(path: Path) -> Contents:
    cards, renamed = _in_one_scope(_cards(path))
    node_sets, element_sets = Sets(), Sets()
    nodes: list[list[str]] = []
    blocks = []
    for card in cards:
        if card.keyword == "NODE":
            nodes += [[*row, "0", "0"][:4] for row in card.rows]
            node_sets.add(card, "NSET", [int(row[0]) for row in card.rows])
        elif card.keyword == "ELEMENT":
            blocks.append(_block(card))
            element_sets.add(card, "ELSET", blocks[-1][1][:, 0].tolist())
        elif card.keyword == "ELSET":
            element_sets.add(card, "ELSET", element_sets.listed(card))
        elif card.keyword == "NSET":
            members = node_sets.listed(card)
            if "ELSET" in card.options:
                chosen = element_sets.resolve(card.options["ELSET"])
                members += [n for _, table in blocks for n in table[np.isin(table[:, 0], chosen), 1:].flat]
            node_sets.add(card, "NSET", members)
    if not nodes or not blocks:
        raise InputError("it has no *NODE or no *ELEMENT lines. Export the mesh again.")
    table = np.array([[float(word.upper().replace("D", "E") or 0) for word in row] for row in nodes])
    position = Numbering(table[:, 0].astype(np.int64), "node")
    elements = Elements(blocks, position)
    contents = Contents(_placed(table[:, 1:], cards), list(elements.pieces))
    for name, new in renamed.items():
        contents.note(
            "renamed_group", f"'{name}' is the assembly's set. The part's set of that name is '{new}'."
        )
    for label, numbers in element_sets.labelled():
        contents.pieces += [Piece(p.shape, p.nodes[rows], (label,)) for p, rows in elements.select(numbers)]
    contents.node_sets = {label: position(numbers) for label, numbers in node_sets.labelled()}
    for card in cards:
        kind = card.options.get("TYPE", "ELEMENT").upper()
        if card.keyword == "SURFACE" and kind == "ELEMENT":
            _add_surface(contents, card, elements, element_sets)
        elif card.keyword == "SURFACE":
            members = [n for row in card.rows for n in node_sets.resolve(row[0])] if kind == "NODE" else []
            contents.node_sets[Label(card.options["NAME"])] = position(np.array(members, dtype=int))
        elif card.keyword == "ELEMENT" and "AX" in kind:
            contents.note(
                "axisymmetric",
                f"its {kind} elements are axisymmetric. Unless mesh.symmetry is set, they are solved as "
                "plane ones.",
            )
    return contents


def _lines(path: Path, depth: int = 0) -> Iterator[str]:
    if depth > 20 or not path.is_file():
        raise InputError(
            f"the included file {path.name} is missing, or includes itself. Mend the *INCLUDE line."
        )
    for line in map(str.strip, path.read_text(encoding="utf-8-sig", errors="replace").splitlines()):
        included = re.match(r'\*.*,\s*INPUT\s*=\s*"?([^",]+)', line, re.IGNORECASE)
        if line and not line.startswith("**"):
            if not line.upper().startswith("*INCLUDE"):
                yield line
            if included:
                yield from _lines(path.parent / included[1].strip(), depth + 1)


def _cards(path: Path) -> list[Card]:
    cards = [Card("", {})]
    # A keyword's options may run on over the next line.
    text = re.sub(r"(?m)^(\*.*,)\n(?=[^*\n]*=)", r"\1", "\n".join(_lines(path)))
    for line in text.splitlines():
        words = [word.strip().strip('"') for word in line.rstrip(",").split(",")]
        if line.startswith("*"):
            pairs = (word.partition("=") for word in line.split(",")[1:])
            options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
            cards.append(Card(words[0][1:].strip().upper(), options))
        else:
            cards[-1].rows.append(words)
    for card in cards:
        curved_axes = card.keyword == "NODE" and card.options.get("SYSTEM", "R").upper() != "R"
        if curved_axes or (card.keyword in UNSUPPORTED and card.rows):
            raise InputError(
                f"this use of *{card.keyword} is not supported. List every node and element, in x, y, z."
            )
    for keyword in ("PART", "INSTANCE"):
        if sum(card.keyword == keyword for card in cards) > 1:
            raise InputError(
                f"it has more than one *{keyword}. Merge them into one, so that they share nodes."
            )
    return cards


def _in_one_scope(cards: list[Card]) -> tuple[list[Card], dict[str, str]]:
    """A part and the assembly each have their own names and numbers. The assembly's reference points go, and
    where a name is in both, the part's set gets the part's name before it.
    """
    part, assembly, is_inside = list[Card](), list[Card](), False
    for card in cards:
        is_inside = card.keyword in ("PART", "INSTANCE") or (
            is_inside and not card.keyword.startswith("END ")
        )
        (part if is_inside else assembly).append(card)
    if not any(card.keyword == "ELEMENT" for card in part):
        return cards, {}
    prefix, renamed = part[0].options.get("NAME", "part"), {}
    if any(card.keyword == "NODE" for card in assembly):
        for card in (
            c for c in assembly if c.keyword in ("NSET", "ELSET", "SURFACE") and "INSTANCE" not in c.options
        ):
            card.rows = [
                [w for w in row if not w.isdigit()]
                for row in card.rows
                if card.keyword != "SURFACE" or not row[0].isdigit()
            ]
    for card in (card for card in assembly if card.keyword in ("NODE", "ELEMENT")):
        # Its set stays, empty, since others may name it.
        card.keyword, card.rows = "NSET" if card.keyword == "NODE" else "ELSET", []
        card.options = {card.keyword: card.options.get(card.keyword, ""), "INTERNAL": ""}
    for keyword, option in (("NSET", "NSET"), ("ELSET", "ELSET"), ("SURFACE", "NAME")):
        taken = {card.options.get(option, "").upper() for card in assembly if card.keyword == keyword} - {""}
        own = [
            card
            for card in part
            if card.options.get(option, "").upper() in taken and (option != "NAME" or card.keyword == keyword)
        ]
        names = {card.options[option].upper(): f"{prefix}.{card.options[option]}" for card in own}
        for card in own:
            if "INTERNAL" not in card.options:
                renamed[card.options[option]] = names[card.options[option].upper()]
            card.options[option] = names[card.options[option].upper()]
        for card, is_own in (*((c, True) for c in part), *((c, "INSTANCE" in c.options) for c in assembly)):
            kind = "NSET" if card.options.get("TYPE", "").upper() == "NODE" else "ELSET"
            if (kind if card.keyword == "SURFACE" else card.keyword) == keyword:
                card.rows = [
                    [names.get((w if is_own else w.partition(".")[2]).upper(), w) for w in row]
                    for row in card.rows
                ]
    return [*part, *assembly], renamed


def _block(card: Card) -> tuple[Shape, Array]:
    """The shape, and rows of an element's number and its nodes'."""
    kind = card.options["TYPE"].upper()
    # A beam's name gives its order instead of its number of nodes.
    name = re.sub(r"^B[23]([123])", lambda beam: "T3D3" if beam[1] == "2" else "T3D2", kind)
    for pattern, shapes in FAMILIES:
        if (match := re.match(pattern, name)) and (count := int(match[1])) in shapes:
            table = np.array([word for row in card.rows for word in row], dtype=np.int64).reshape(
                -1, count + 1
            )
            # A line's middle node stands between its ends.
            return shapes[count], table[:, [0, 1, 3, 2]] if (shapes[count], count) == (LINE, 3) else table
    raise InputError(f"the element type {kind} is not supported. Use solid, plane, shell or truss elements.")


def _placed(points: Array, cards: list[Card]) -> Array:
    """Moves the part to its instance: a shift, then a turn about the line through two points."""
    rows = [np.array(row, dtype=float) for card in cards if card.keyword == "INSTANCE" for row in card.rows]
    if rows:
        points = points + np.pad(rows[0], (0, 3 - len(rows[0])))
    if len(rows) > 1:
        start, axis, degrees = rows[1][:3], rows[1][3:6] - rows[1][:3], rows[1][6]
        turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * degrees, degrees=True)
        points = start + turn.apply(points - start)
    return points


def _add_surface(contents: Contents, card: Card, elements: Elements, sets: Sets) -> None:
    label = Label(card.options["NAME"])
    by_face: dict[str, list[int]] = {}
    for name, *rest in card.rows:
        by_face.setdefault("".join(rest).upper(), []).extend(sets.resolve(name))
    for face, numbers in by_face.items():
        for piece, rows in elements.select(np.array(numbers, dtype=int)):
            if face[1:].isdigit():
                sides = FACES.get(piece.shape, piece.shape.facets)
                contents.pieces.append(piece.side(rows, sides, int(face[1:]) - 1, label))
            elif face:
                contents.pieces.append(Piece(piece.shape, piece.nodes[rows], (label,)))
            else:
                # With no face named, the surface is the elements' free faces.
                sides = piece.shape.facets
                contents.free_sides += [piece.side(rows, sides, k, label) for k in range(len(sides))]
