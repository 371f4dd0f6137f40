"""Tables of effects as association programs and catalogues write them, alone and in a join."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dme_jax as dme

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# G is counted at 1:100, and T at 1:200.
SYNC = "1 100 A 5:0:0:5:0:0 4:0:0:6:0:0\n1 200 C 0:5:5:0:0:0 0:3:7:0:0:0\n"
PLINK = """#CHROM POS ID REF ALT A1 A1_FREQ TEST OBS_CT BETA SE
1 100 rs1 A G G 0.3 ADD 90 0.02 0.01
1 100 rs1 A G G 0.3 SEX 90 13.0 0.5
1 200 rs2 C T T 0.6 ADD 90 -0.04 0.01
1 200 rs2 C T T 0.6 SEX 90 13.0 0.5
"""
CATALOG = "###PGS CATALOG SCORING FILE\n#format_version=2.0\n#weight_type=beta\n"
VARIANTS = ("rsID\tchr_name\tchr_position\teffect_allele\tother_allele", "rs1\t1\t100\tG\tA")
VARIANTS += ("rs2\t1\t200\tT\tC",)


def scores(*rows):
    """A scoring file with these further cells, in which _ is an empty one."""
    rest = (row.replace(" _", " ").replace(" ", "\t") for row in (f" {row}" for row in rows))
    return CATALOG + "".join(f"{a}{b}\n" for a, b in zip(VARIANTS, rest, strict=True))


def plain(column, first, second):
    return f"CHR,BP,A1,A2,{column}\n1,100,G,A,{first}\n1,200,T,C,{second}\n"


@pytest.fixture(params=["alone", "sync", "vcf"])
def effects(request, saved):
    """The effects in a table, by each of the three ways to read one."""
    if request.param == "alone":
        return lambda text, **options: dme.read_effects(saved(text), **options).loci.effects
    if request.param == "sync":
        path, read = saved(SYNC, "a.sync"), dme.read_sync
    else:
        lines = ["1 100 rs1 A G AD 5,5 4,6", "1 200 rs2 C T AD 5,5 7,3"]
        path, read = request.getfixturevalue("vcf")("a b", lines), dme.read_vcf
    return lambda text, **x: read(path, times=[0, 5], effects=saved(text), **x).loci.effects


PROGRAMS = {
    "plink": PLINK.replace(" ", "\t"),
    "regenie": "CHROM GENPOS ID ALLELE0 ALLELE1 A1FREQ N TEST BETA SE\n"
    "1 100 rs1 A G 0.3 90 ADD 0.02 0.01\n1 200 rs2 C T 0.6 90 ADD -0.04 0.01\n",
    "metal": "MarkerName\tAllele1\tAllele2\tFreq1\tFreqSE\tEffect\tDirection\n"
    "1:100\tg\ta\t0.3\t0.01\t0.02\t++\n1:200\tt\tc\t0.6\t0.01\t-0.04\t-?\n",
    "cojo": "SNP A1 A2 freq b se p N\n1:100 G A 0.3 0.02 0.01 0.1 90\n"
    "1:200 T C 0.6 -0.04 0.01 0.1 90\n",
    "saige": "CHR POS Allele1 Allele2 AC_Allele2 AF_Allele2 BETA Tstat\n"
    "1 100 A G 54 0.3 0.02 2\n1 200 C T 108 0.6 -0.04 -4\n",
    "scores": scores("effect_weight allelefrequency_effect", "0.02 0.3", "-0.04 0.6"),
    "dosages": scores(
        "dosage_0_weight dosage_1_weight dosage_2_weight allelefrequency_effect",
        "0 0.02 0.04 0.3",
        "0.1 0.06 0.02 0.6",
    ),
    "either": scores(
        "effect_weight dosage_0_weight dosage_1_weight dosage_2_weight eaf",
        "0.02 _ _ _ 0.3",
        "_ 0 -0.04 -0.08 0.6",
    ),
    "catalog": "rsid\tchromosome\tbase_pair_location\teffect_allele\tbeta\todds_ratio\teaf\n"
    f"rs1\t1\t100\tG\t#NA\t{np.exp(0.02)}\t0.3\n#NA\t1\t200\tT\t#NA\t{np.exp(-0.04)}\t0.6\n",
}


@pytest.mark.parametrize("program", PROGRAMS)
def test_each_program_s_effects_are_found(effects, program):
    assert_allclose(effects(PROGRAMS[program]), [0.02, -0.04])


@pytest.mark.parametrize("program", PROGRAMS)
def test_each_program_s_frequencies_are_found(saved, program):
    assert_allclose(dme.read_effects(saved(PROGRAMS[program])).start.p, [0.3, 0.6])


def test_a_join_says_what_it_left_out_and_changed(saved):
    text = PLINK.replace("BETA", "OR").replace("-0.04", "#NA")
    sites = dme.read_sync(saved(SYNC, "a.sync"), times=[0, 5], effects=saved(text))
    assert sites.matches.outcome.tolist() == ["matched", "no effect"]
    for part in ("2 rows of the effects whose TEST is not ADD: SEX", "the logarithms of OR"):
        assert part in str(sites)


def test_plink_s_other_allele_is_whichever_is_not_tested(saved):
    text = PLINK.replace("A G G", "A G A").replace("C T T", "G T T")
    sites = dme.read_sync(saved(SYNC, "a.sync"), times=[0, 5], effects=saved(text))
    assert sites.matches.outcome.tolist() == ["flipped", "other alleles"]


def test_a_catalogue_joins_by_identifier_or_else_by_its_harmonised_place(saved, vcf):
    text = scores("effect_weight hm_chr hm_pos", "0.02 1 700", "-0.04 1 800")
    for first, second in (("700 .", "800 ."), ("5 rs1", "6 rs2")):
        path = vcf("a b", [f"1 {first} A G AD 5,5 4,6", f"1 {second} C T AD 5,5 7,3"])
        found = dme.read_vcf(path, times=[0, 5], effects=saved(text))
        assert_allclose(found.loci.effects, [0.02, -0.04])


def test_ratios_give_their_logarithms(effects):
    logs = np.log([1.1, 0.9])
    for name in ("odds_ratio", "OR", "Hazard ratio", "OR (adjusted)"):
        assert_allclose(effects(plain(name, 1.1, 0.9)), logs)
        assert_allclose(effects(plain(name, 1.1, 0.9), effect=name), logs)
    assert_allclose(effects(plain("effect", 1.1, 0.9), odds_ratios=True), logs)
    assert_allclose(effects(plain("OR", 1.1, 0.9), odds_ratios=False), [1.1, 0.9])
    assert_allclose(effects(plain("log(OR)", 1.1, 0.9), effect="log(OR)"), [1.1, 0.9])


@pytest.mark.parametrize(
    ("text", "expected", "message"),
    [
        (plain("effect", 1.1, 0.9), [1.1, 0.9], "lie around 1.*`odds_ratios`"),
        (plain("OR", 0.1, -0.2), [0.1, -0.2], "taken to hold logarithms already"),
        (PLINK.replace("0.6 ADD", "0.6 DOM"), [0.02], "1 variants have no row whose TEST is ADD"),
        (PLINK.replace("SEX", "DOMDEV"), [0.02, -0.04], "estimated beside DOMDEV"),
        (PLINK.replace("SEX", "ADDxAGE"), [0.02, -0.04], "estimated beside ADDXAGE"),
        (
            "Chr SNP bp refA b bJ\n1 rs1 100 G 0.02 0.03\n1 rs2 200 T -0.04 -0.01\n",
            [0.02, -0.04],
            "bJ allows for linked variants",
        ),
    ],
)
def test_doubtful_effects_are_read_with_a_warning(effects, text, expected, message):
    with pytest.warns(UserWarning, match=message):
        assert_allclose(effects(text), expected)


@pytest.mark.parametrize(
    "text",
    [
        scores("effect_weight is_recessive", "0.02 False", "0.3 True"),
        scores("effect_weight is_dominant", "0.02 _", "0.3 TRUE"),
        scores("dosage_0_weight dosage_1_weight dosage_2_weight", "0 0.02 0.04", "0.1 0.1 0.4"),
    ],
    ids=["recessive", "dominant", "dosages"],
)
def test_dominance_is_never_taken_for_additive(effects, text):
    with pytest.raises(ValueError, match="1 of 2 effects are not additive.*line 6.*`non_additive`"):
        effects(text)
    assert_allclose(effects(text, non_additive="drop"), [0.02])
    assert_allclose(effects(text, non_additive="approximate"), [0.02, 0.15])


def test_an_interaction_is_no_locus(effects):
    text = scores("effect_weight is_interaction", "0.02 FALSE", "0.3 TRUE")
    with pytest.raises(ValueError, match="for a combination of alleles"):
        effects(text)
    assert_allclose(effects(text, non_additive="approximate"), [0.02])


def test_a_repeated_variant_is_never_taken_unsaid(effects):
    text = plain("beta", 0.02, -0.04) + "chr1,100,G,A,0.5\n"
    with pytest.raises(ValueError, match="Line 2 and line 4 are both for the site.*`duplicates`"):
        effects(text)
    assert_allclose(effects(text, duplicates="first"), [0.02, -0.04])
    assert_allclose(effects(text, duplicates="drop"), [-0.04])


@pytest.mark.parametrize(
    "text", ["locus,beta\nAdh,1\nAdh,-2\n", "chr,pos,a1,a2,beta\n1,5,G,A,1\n1,5,T,A,-2\n"]
)
def test_rows_that_may_be_different_loci_are_kept_with_a_warning(saved, text):
    with pytest.warns(UserWarning, match="Each row counts as a locus"):
        assert_allclose(dme.read_effects(saved(text)).loci.effects, [1, -2])
    assert_allclose(dme.read_effects(saved(text), duplicates="keep").loci.effects, [1, -2])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (plain("OR_meta", 1.1, 0.9), {"effect": "OR_meta"}, "may hold odds ratios"),
        (plain("OR", 1.1, 0), {}, "Line 3, column OR is 0, but a ratio must be above 0"),
        (PLINK.replace("ADD", "REC"), {}, "2 of 2 effects are not additive"),
        (PLINK.replace("ADD", "REC"), {"non_additive": "drop"}, "none is left"),
        (PLINK.replace("ADD", "HOM"), {}, "has HOM and no ADD"),
        (PLINK.replace("TEST", "TERM"), {}, "both for the site"),
        (scores("effect_weight is_dominant", "1 no", "-1 maybe"), {}, "Write TRUE or FALSE"),
    ],
)
def test_faults_in_effects(effects, text, options, message):
    with pytest.raises(ValueError, match=message):
        effects(text, **options)


def test_it_is_asked_which_of_two_numbered_alleles_has_the_effect(saved):
    path = saved("CHR POS Allele1 Allele2 AF_Allele2 BETA\n1 100 A G 0.3 0.02\n")
    options = {"times": [0, 5], "effects": path}
    with pytest.raises(ValueError, match="as in SAIGE.*`effect_allele`"):
        dme.read_sync(saved(SYNC, "a.sync"), **options)
    joined = dme.read_sync(saved(SYNC, "a.sync"), effect_allele="Allele2", **options)
    assert_allclose(joined.loci.effects, [0.02])
    assert_allclose(dme.read_effects(path, effect_allele="Allele1").start.p, [0.7])


@pytest.mark.parametrize(
    ("header", "options", "expected"),
    [
        ("A1 REF ALT ALT_FREQS", {}, [0.3, 0.8]),
        ("A1 REF ALT ALT_FREQS", {"frequency": "ALT_FREQS"}, [0.3, 0.8]),
        ("A1 REF ALT ref_freq", {}, [0.7, 0.2]),
        ("A1 REF ALT AF", {"frequency": "AF", "frequency_allele": "ALT"}, [0.3, 0.8]),
        ("ea x minor_allele MAF", {"frequency": "MAF"}, [0.3, 0.8]),
        ("ea x freq_allele freq", {}, [0.3, 0.8]),
        ("ea x y other_allele_frequency", {}, [0.7, 0.8]),
        ("effect_allele A2 A1 A1FREQ", {}, [0.3, 0.8]),
    ],
)
def test_a_frequency_is_that_of_the_allele_with_the_effect(saved, header, options, expected):
    text = f"{header} beta\nG A G 0.3 0.02\nC C T 0.2 -0.04\n"
    loci, start = dme.read_effects(saved(text), **options)
    assert_allclose(loci.effects, [0.02, -0.04])
    assert_allclose(start.p, expected)


def test_frequencies_that_cannot_be_aligned(saved):
    with pytest.warns(UserWarning, match="maf is taken as the frequency of the allele that has"):
        dme.read_effects(saved("beta,maf\n1,0.1\n"), frequency="maf")
    text = "A1,A2,ALT,beta,alt_freq\nG,A,T,1,0.1\n"
    with pytest.raises(ValueError, match="Line 2, column ALT is 'T'"):
        dme.read_effects(saved(text), frequency="alt_freq")
    with pytest.warns(UserWarning, match="not used as a start. Line 2, column ALT"):
        assert dme.read_effects(saved(text)).start is None
    with pytest.raises(ValueError, match="Set `effect_allele`"):
        dme.read_effects(saved("beta,freq,x\n1,0.1,G\n"), frequency_allele="x")


def test_a_model_file_takes_these_options(saved):
    saved(plain("effect", 1.1, 0.9), "hits.csv")
    text = '[forces]\npopulation_size = 9\n[start]\nfrequency = 0.5\n[loci]\nfile = "hits.csv"\n'
    model = dme.read_model(saved(text + "odds_ratios = true\n", "model.toml"))
    assert_allclose(model.loci.effects, np.log([1.1, 0.9]))
