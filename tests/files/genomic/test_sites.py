"""Sync files, VCF and tables of sites."""

import gzip
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dme_jax as dme
from dme_jax._files.data import read_data
from dme_jax._files.genomic import sync

SYNC = (
    "2L\t1\tA\t6:4:0:0:0:0\t2:18:0:0:3:0\t5:5:0:0:0:0\n"
    "2L\t2\tg\t0:0:1:3:0:0\t0:0:2:2:0:0\t0:0:4:0:0:0\n"
    "2L\t3\tA\t5:5:0:0:0:0\t0:0:0:0:0:0\t2:8:0:0:0:0\n"
    "2L\t4\tN\t.:.:.:.:.:.\t0:3:7:0:0:0\t0:4:6:0:0:0\n"
    "2L\t5\tA\t5:5:5:0:0:0\t5:5:5:0:0:0\t5:5:5:0:0:0\n"
    "2L\t6\tT\t0:9:0:0:0:0\t0:9:0:0:0:0\t0:9:0:0:0:0\n"
)
HEADER = "chr\tpos\tref\tearly\tmid\tlate\n"
TIMES = [0, 10, 20]

# The share of pairs of distinct reads that differ, at the two complete sites.
DIFFERING = np.mean([[24 / 45, 36 / 190, 25 / 45], [3 / 6, 4 / 6, 0]], axis=0)


@pytest.mark.parametrize(
    "content",
    [
        SYNC,
        HEADER + SYNC,
        "#" + HEADER + SYNC.replace("\n", "\r\n\n"),
        SYNC.replace("\t", " ").encode("utf-16"),
        gzip.compress(SYNC.encode()),
    ],
    ids=["plain", "header", "commented", "utf-16", "gzip"],
)
def test_means_are_corrected_and_sites_counted(saved, content, monkeypatch):
    monkeypatch.setattr(sync, "_BLOCK", 60)
    sites = dme.read_sync(saved(content), times=TIMES)
    assert_allclose(sites.observations.heterozygosity, DIFFERING)
    assert sites.kept == 2
    reasons = {"missing in some sample": 2, "a third allele or a deletion": 1, "no variation": 1}
    assert sites.dropped == reasons


def test_masked_and_uncovered_cells_are_missing(saved):
    series = dme.read_sync(saved(SYNC), times=TIMES, per_site=True).observations
    assert list(series) == ["2L:1", "2L:2", "2L:3", "2L:4"]
    assert_allclose(series["2L:1"].sample_sizes, [10, 20, 10])
    assert_allclose(series["2L:2"].frequency, [0.25, 0.5, 1])
    assert_allclose(series["2L:3"].frequency, [0.5, np.nan, 0.8])
    assert_allclose(series["2L:4"].frequency, [np.nan, 0.7, 0.6])
    means = dme.read_sync(saved(SYNC), times=TIMES, keep_incomplete=True, means="frequency")
    assert_allclose(means.observations.frequency[0], (0.4 + 0.25 + 0.5) / 3)


def test_simulated_pools_give_the_truth_and_its_error(saved):
    rng = np.random.default_rng(1)
    p = rng.uniform(0.2, 0.8, (200, 1))
    depth = rng.integers(8, 30, (200, 300))
    reads = rng.binomial(depth, rng.binomial(20, p, depth.shape) / 20)
    cells = [
        [f"{n - k}:{k}:0:0:0:0" for k, n in zip(*row, strict=True)]
        for row in zip(reads, depth, strict=True)
    ]
    text = "".join(f"X {i} A {' '.join(row)}\n" for i, row in enumerate(cells))
    means = ["frequency", "heterozygosity"]
    found = dme.read_sync(saved(text), times=range(300), pool_size=10, means=means).observations
    for name, truth in {"frequency": p.mean(), "heterozygosity": (2 * p * (1 - p)).mean()}.items():
        scores = (found.quantities[name] - truth) / found.standard_errors[name]
        assert abs(scores.mean()) < 4 / 300**0.5
        assert 0.8 < scores.std() < 1.15


def test_designs(saved):
    path = saved(HEADER + SYNC, "a.sync")
    design = saved("Sample;Generation\nlate;20\nearly;0\nmid;10\n")
    assert_allclose(dme.read_sync(path, design=design).observations.heterozygosity, DIFFERING)
    saved("# generation,replicate\n0,1 0,2 9,1\n", "a.sync.pops")
    with pytest.raises(ValueError, match="generation 9, replicate 1 has a sample"):
        dme.read_sync(path)
    apart = dme.read_sync(path, combine="separate").observations
    assert_allclose(apart["1"].heterozygosity, DIFFERING[[0, 2]])
    shared = dme.read_sync(path, combine="common_times").observations
    assert shared.replicates == 2
    assert_allclose(shared.heterozygosity, DIFFERING[:2].mean())
    each = dme.read_sync(path, combine="separate", per_site=True).observations
    assert_allclose(each["2L:1/1"].frequency, [0.4, 0.5])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (HEADER, {}, "no sites"),
        (SYNC, {"times": None}, "when its samples were taken"),
        (SYNC, {"times": [0, 1]}, "3 samples but 2 times"),
        (SYNC, {"times": [0, 0, 1]}, "2 pools are from generation 0"),
        (HEADER + SYNC, {"samples": "early,mid,last"}, "samples last, but the file has early, mid"),
        (SYNC[:-6], {}, "Line 6 has the cell '0:9:0:'"),
        (SYNC.replace("6:4", "6:-4"), {"sites": "2L:1"}, "Line 1 has the cell"),
        (SYNC, {"min_coverage": 50}, "No site is left .*missing in every sample: 5"),
        (SYNC + SYNC, {"per_site": True}, "2L:1 appears twice"),
        (SYNC, {"log": True}, "Unknown option for a sync file: 'log'"),
    ],
)
def test_faults_in_sync_files(saved, text, options, message):
    with pytest.raises(ValueError, match=message):
        dme.read_sync(saved(text), **{"times": TIMES} | options)


def test_tables_of_sites_agree_with_sync(saved):
    wide = "chr,pos,p0,c0,p10,c10,p20,c20\n2L,1,.4,10,.9,20,.5,10\n2L,2,.25,4,.5,4,1,4\n"
    means = dme.read_observations(saved(wide), frequency="p{time}", sample_size="c{time}")
    assert_allclose(means.heterozygosity, DIFFERING)
    long = "snp,gen,count,depth\na,0,4,10\na,10,18,20\nb,0,1,4\nb,10,0,0\nb,20,4,4\n"
    series = dme.read_observations(saved(long), per_site=True)
    assert_allclose(series["b"].frequency, [0.25, np.nan, 1])
    with pytest.raises(ValueError, match="by their coverage"):
        dme.read_observations(saved(wide), frequency="p{time}")


VCF = """##fileformat=VCFv4.2
##contig=<ID=1>
##FILTER=<ID=low,Description="Low">
##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">
##FORMAT=<ID=AD,Number=R,Type=Integer,Description="Reads">
#CHROM|POS|ID|REF|ALT|QUAL|FILTER|INFO|FORMAT|a|b|c|d
1|1|.|A|T|.|PASS|.|GT:AD|0/1:6,4|0/0:2,18|1/1:1,1|./.:.
1|2|.|A|T|.|.|.|GT:AD|./.:.|./.:0,0|0/1:3,1|1:1,1
1|3|.|A|T,C|.|.|.|GT|0/1|0/2|1/1|0/0
1|4|.|A|T|.|low|.|GT|0/1|0/1|1/1|0/0
1|5|.|A|T|.|.|.|GT|0/1|0/1|1/1|0/0
1|5|.|A|C|.|.|.|GT|0/1|0/1|0/0|0/0

""".replace("|", "\t")


@pytest.mark.parametrize("content", [VCF, gzip.compress(VCF.encode())], ids=["plain", "gzip"])
def test_vcf_genotypes(saved, content):
    pytest.importorskip("cyvcf2")
    sites = dme.read_vcf(saved(content), times=[0, 0, 5, 5], per_site=True)
    assert_allclose(sites.observations["1:1"].frequency, [0.25, 1])
    assert_allclose(sites.observations["1:1"].sample_sizes, [4, 2])
    assert sites.dropped == {
        "more than two alleles": 2,
        "failed the file's FILTER": 1,
        "fewer than two times with data": 1,
    }


def test_vcf_reads(saved):
    pytest.importorskip("cyvcf2")
    options = {"samples": ["b", "a"], "times": [10, 0]}
    with pytest.raises(ValueError, match="Set `field`"):
        dme.read_vcf(saved(VCF), **options)
    sites = dme.read_vcf(saved(VCF), field="AD", **options)
    assert_allclose(sites.observations.heterozygosity, [24 / 45, 36 / 190])
    pooled = VCF.replace("ID=GT", "ID=XX")
    assert dme.read_vcf(saved(pooled), **options).kept == 1


def test_faults_in_vcf_files(saved, tmp_path):
    cyvcf2 = pytest.importorskip("cyvcf2")
    with pytest.raises(ValueError, match="Line 12 .* may have been cut short"):
        dme.read_vcf(saved(VCF[:-10]), times=[0, 0, 5, 5])
    with pytest.raises(ValueError, match="begins with ##fileformat"):
        dme.read_vcf(saved("{}"), times=[0])
    reader = cyvcf2.VCF(str(saved(VCF.strip())))
    writer = cyvcf2.Writer(str(tmp_path / "a.bcf"), reader, mode="wb")
    for record in reader:
        writer.write_record(record)
    writer.close()
    assert dme.read_vcf(tmp_path / "a.bcf", times=[0, 0, 5, 5]).kept == 1
    with pytest.raises(ValueError, match="end marker"):
        dme.read_vcf(saved((tmp_path / "a.bcf").read_bytes()[:-28]), times=[0, 0, 5, 5])


def test_vcf_needs_a_local_file_and_the_extra(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "cyvcf2", None)
    with pytest.raises(ValueError, match="no such file"):
        dme.read_vcf("absent.vcf", times=[0])
    with pytest.raises(ValueError, match=r"dme-jax\[vcf\]"):
        dme.read_vcf(saved(VCF), times=[0])


def test_read_data_finds_the_format_and_says_what_it_read(saved):
    _, summary = read_data(saved(SYNC, "pools.txt"), times="0,10,20", log=None)
    assert "Kept 2 of 6 sites" in summary
    assert "from generation 0 to 20" in summary
    series, summary = read_data(saved("4 1 0.16 9\n25 2 0.25 7\n"))
    assert_array_equal(series.times, [0, 2])
    assert "paleots" in summary
    _, summary = read_data(saved("gen,mean,plot\n0,1,a\n4,NA,a\n8,2,a\n9,3,b\n"), where="plot=a")
    for part in ("4 rows", "trait_mean from mean", "fail plot = a", "missing", "0 to 8"):
        assert part in summary
    with pytest.raises(ValueError, match="Unknown option for a table file: 'design'"):
        read_data(saved("gen,mean\n0,1\n"), design="x")
    with pytest.raises(ValueError, match="Did you mean 'sync'"):
        read_data(saved(SYNC), format="synk")
