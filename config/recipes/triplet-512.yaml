# The default model: the ranking loss with hard negatives. docs/settings.md explains each name.
method: triplet
tests: 512
warps: 8
batch: 65536
locations: 150
refinements: 4
passes: 2
# photos/kodak, strecha/Herz-Jesus-P25 and middlebury2006 are left out, for validation.
data:
  - path: photos/bsds500
    credit: BSDS500. Arbeláez, Maire, Fowlkes, Malik. Citation requested, no licence stated.
  - path: strecha/castle-P19
    credit: &strecha Strecha, von Hansen, Van Gool, Fua, Thoennessen. Terms not stated.
  - path: strecha/entry-P10
    credit: *strecha
  - path: strecha/fountain-P11
    credit: *strecha
