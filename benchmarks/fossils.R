# The peers' side of fossils.py. Usage: Rscript fossils.R SERIES.csv SHIFT MODEL
# It prints the log-likelihood, K, AICc and the estimates.

arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[1])
y <- paleoTS::as.paleoTS(table$mm, table$vv, table$nn, table$tt)
stretch <- 1 + (seq_along(y$mm) > as.integer(arguments[2]))

fit <- switch(arguments[3],
  "random walk" = \() paleoTS::opt.joint.URW(y, pool = FALSE),
  "trend" = \() paleoTS::opt.joint.GRW(y, pool = FALSE),
  "stasis" = \() paleoTS::opt.joint.Stasis(y, pool = FALSE),
  "strict stasis" = \() paleoTS::opt.joint.StrictStasis(y, pool = FALSE),
  "optimum" = \() paleoTS::opt.joint.OU(y, pool = FALSE),
  "covariate" = \() paleoTS::opt.joint.covTrack(y, table$z, pool = FALSE),
  "punctuation" = \() paleoTS::opt.joint.punc(y, stretch, pool = FALSE, oshare = FALSE),
  "stasis, walk" = \() paleoTS:::opt.joint.Stasis.RW(y, stretch, "URW", pool = FALSE),
  "stasis, trend" = \() paleoTS:::opt.joint.Stasis.RW(y, stretch, "GRW", pool = FALSE),
  "walk, stasis" = \() paleoTS:::opt.joint.RW.Stasis(y, stretch, "URW", pool = FALSE),
  "trend, stasis" = \() paleoTS:::opt.joint.RW.Stasis(y, stretch, "GRW", pool = FALSE),
  "walk, walk" = \() paleoTS::opt.ssm.URWshift(y, stretch, pool = FALSE),
  "tracking optimum" = \() paleoTS::opt.ssm.covOU(y, table$z, pool = FALSE),
  "stasis, optimum" = \() evoTS:::opt.joint.Stasis.OU(y, stretch, pool = FALSE),
  "optimum, stasis" = \() evoTS:::opt.joint.OU.Stasis(y, stretch, pool = FALSE),
  "walk, fresh walk" = \() evoTS:::opt.joint.URW.URW(y, stretch, pool = FALSE),
  "wandering optimum" = \() evoTS::opt.joint.OUBM(y, pool = FALSE, opt.anc = TRUE),
  "wandering, free start" = \() evoTS::opt.joint.OUBM(y, pool = FALSE, opt.anc = FALSE),
  "accelerating" = \() evoTS::opt.joint.accel(y, pool = FALSE),
  "decelerating" = \() evoTS::opt.joint.decel(y, pool = FALSE)
)

invisible(capture.output(suppressWarnings(result <- fit())))
numbers <- c(logL = result$logL, K = result$K, AICc = result$AICc, result$parameters)
cat(sprintf("%s\t%.12g\n", names(numbers), numbers), sep = "")
