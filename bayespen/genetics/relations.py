"""The words for relatives, and how many alleles such relatives share by descent."""

import re

PROBAND_WORDS = ("proband", "self", "index", "index case")
# The chances of sharing 0, 1 and 2 alleles by descent, and the words for such relatives.
_WORDS = {
    (0, 1, 0): "parent,child,parent or child,parent child,mother,father,mom,mum,dad,son,daughter,"
    "offspring",
    (0.25, 0.5, 0.25): "sibling,sib,brother,sister,full sibling,full sib,full brother,full sister,"
    "fraternal twin,dizygotic twin,dz twin",
    (0.5, 0.5, 0): "second degree,2nd degree,grandparent,grandmother,grandfather,grandchild,"
    "grandson,granddaughter,aunt,uncle,niece,nephew,half sibling,half sib,half brother,half sister",
    (0.75, 0.25, 0): "third degree,3rd degree,cousin,first cousin,great grandparent,"
    "great grandmother,great grandfather,great grandchild,great aunt,great uncle",
    (1, 0, 0): "unrelated,spouse,partner,husband,wife",
    (0, 0, 1): ",".join(["identical twin,monozygotic twin,mz twin", *PROBAND_WORDS]),
}
SHARING = {word: sharing for sharing, words in _WORDS.items() for word in words.split(",")}


def relation_word(label: str) -> str:
    """A label as `SHARING` spells it: `aunt` for `Maternal aunts`."""
    word = " ".join(re.sub(r"[-_/]", " ", label).casefold().split())
    word = re.sub(r"^(maternal|paternal) | relatives?$", "", word).replace("children", "child")
    return word if word in SHARING else word.removesuffix("s")
