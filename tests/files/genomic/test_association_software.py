"""What BOLT-LMM, REGENIE and the PGS Catalog mean by their columns, alone and in a join."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dme_jax as dme

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# G is counted at 1:100, and T at 1:200.
SYNC = "1 100 A 5:0:0:5:0:0 4:0:0:6:0:0\n1 200 C 0:5:5:0:0:0 0:3:7:0:0:0\n"
HTP = "Name Chr Pos Ref Alt Trait Cohort Model Effect LCI_Effect UCI_Effect Pval AAF"
REGENIE = "CHROM GENPOS ID ALLELE0 ALLELE1 A1FREQ N TEST BETA SE"
INTERACTIONS = {"-INT_SNP": 5, "-INT_SNPxBMI": 7, "-INT_2DF": "NA"}


@pytest.fixture(params=["alone", "joined"])
def effects(request, saved):
    def read(lines, **options):
        path = saved("\n".join(lines).replace(" ", "\t"), "hits.txt")
        if request.param == "alone":
            return dme.read_effects(path, **options).loci.effects
        pools = saved(SYNC, "a.sync")
        return dme.read_sync(pools, times=[0, 9], effects=path, **options).loci.effects

    return read


def htp(*rows):
    """For each model and its two effects, a row for each variant."""
    variants = "rs1 1 100 A G Y1 UKB {} {} 0 9 0.01 0.3", "rs2 1 200 C T Y1 UKB {} {} 0 9 0.01 0.6"
    return [HTP, *(x.format(row[0], row[i]) for i, x in enumerate(variants, 1) for row in rows)]


def regenie(tests):
    """Rows in which the second variant's effects are ten times the first's."""
    variants = "1 100 rs1 A G 0.3 900 {} {} 0.1", "1 200 rs2 C T 0.6 900 {} {}e1 0.1"
    rows = (x.format(*test) for x in variants for test in tests.items())
    return [REGENIE, *(row.replace("NAe1", "NA") for row in rows)]


def scores(kind, first, second):
    rows = f"rs1 1 100 G A {first}", f"rs2 1 200 T C {second}"
    header = "rsID chr_name chr_position effect_allele other_allele effect_weight"
    return ["###PGS_CATALOG_SCORING_FILE", f"#weight_type={kind}", header, *rows]


@pytest.mark.parametrize("options", [{}, {"duplicates": "drop"}])
def test_bolts_genetic_position_is_not_the_site(effects, options):
    lines = ["SNP CHR BP GENPOS ALLELE1 ALLELE0 A1FREQ BETA P_BOLT_LMM_INF"]
    lines += ["rs1 1 100 0.0 G A 0.3 0.02 1E-9", "rs2 1 200 0.0 T C 0.6 -0.04 1E-9"]
    assert_allclose(effects(lines, **options), [0.02, -0.04])


@pytest.mark.parametrize("kind", ["OR", "HR", "Odds_Ratio"])
def test_weights_that_are_declared_as_ratios(effects, kind):
    assert_allclose(effects(scores(kind, 2.5, 0.8)), np.log([2.5, 0.8]))
    assert_allclose(effects(scores(kind, 2.5, 0.8), odds_ratios=False), [2.5, 0.8])
    assert_allclose(effects(scores(f"log({kind})", 2.5, 0.8)), [2.5, 0.8])


def test_weights_that_belie_their_declaration(effects):
    with pytest.raises(ValueError, match="weight_type is OR, but most.*`odds_ratios`"):
        effects(scores("OR", 0.1, 0.2))
    with pytest.warns(UserWarning, match="logarithms already"):
        assert_allclose(effects(scores("OR", 0.1, -0.2)), [0.1, -0.2])


def test_the_weight_type_in_a_column_or_a_workbook(effects, tmp_path):
    header, *rows = scores("", "2.5 OR", "0.8 OR")[2:]
    assert_allclose(effects([f"{header} weight_type", *rows]), np.log([2.5, 0.8]))
    with pytest.raises(ValueError, match="only some of effect_weight are ratios"):
        effects([f"{header} weight_type", rows[0], rows[1].replace("OR", "beta")])
    cells = pd.DataFrame([(line.split() + [""] * 6)[:6] for line in scores("OR", 2.5, 0.8)])
    cells.to_excel(tmp_path / "a.xlsx", header=False, index=False)
    assert_allclose(dme.read_effects(tmp_path / "a.xlsx").loci.effects, np.log([2.5, 0.8]))


@pytest.mark.parametrize("method", ["WGR-FIRTH", "WGR-SPA", "LOG", "WGR-COX-FIRTH", "POISSON"])
def test_htp_gives_ratios_unless_the_trait_is_quantitative(effects, method):
    assert_allclose(effects(htp((f"ADD-{method}", 2.5, 0.8))), np.log([2.5, 0.8]))
    assert_allclose(effects(htp(("ADD-WGR-LR", 2.5, 0.8))), [2.5, 0.8])


def test_htp_names_its_coding_and_its_frequencys_allele(effects, saved):
    lines = htp(("REC-WGR-FIRTH", 2.5, 0.8))
    with pytest.raises(ValueError, match="dominant or recessive. Set `non_additive`"):
        effects(lines)
    assert_allclose(effects(lines, non_additive="approximate"), np.log([2.5, 0.8]) / 2)
    assert_allclose(dme.read_effects(saved("\n".join(htp(("ADD-LR", 1, -1))))).start.p, [0.3, 0.6])


def test_interactions_give_the_marginal_rows(effects):
    others = {f"ADD{term}": value for term, value in INTERACTIONS.items()}
    assert_allclose(effects(regenie({"ADD-CONDTL": 0.02} | others)), [0.02, 0.2])
    assert_allclose(effects(regenie({"ADD-CONDTL": 0.02, "ADD": 0.03} | others)), [0.03, 0.3])
    rows = [(f"ADD-WGR-FIRTH{term}", x, x) for term, x in ({"-CONDTL": 2} | INTERACTIONS).items()]
    assert_allclose(effects(htp(*rows)), np.log([2, 2]))
    with pytest.raises(ValueError, match="ADD-INT_SNP and no ADD"):
        effects(regenie(others))
    with pytest.warns(UserWarning, match="not the variants' average effects"):
        effects(regenie({"ADD-INT_SNP": 5}))
