# A function in nlmixr2's language, from its two blocks.
written <- function(ini, model) {
  braced <- function(code) if (identical(code[[1]], quote(`{`))) code else call("{", code)
  blocks <- bquote({
    ini(.(braced(substitute(ini))))
    model(.(braced(substitute(model))))
  })
  as.function(list(blocks), parent.frame())
}

# The same, with some statements put before or after those of a block.
extended <- function(f, ini = NULL, before = NULL, after = NULL) {
  body(f)[[2]][[2]] <- as.call(c(as.list(body(f)[[2]][[2]]), ini))
  body(f)[[3]][[2]] <- as.call(c(quote(`{`), before, as.list(body(f)[[3]][[2]])[-1], after))
  f
}

fit_written <- function(f, data, ..., seed = 1) {
  fit_mixed(f, data, ..., control = saem_control(seed = seed))
}

# What a model whose error is `add(e)` predicts for one subject's samples, at the values of `ini()`.
written_curve <- function(f, records) {
  records$ID <- 1
  drawn <- simulate(as_mixed_model(f), seed = 1, data = records, theta = c(e = 1e-12))[[1]]
  drawn[!is.na(drawn)]
}

theoph_records <- local({
  doses <- data.frame(ID = theoph$id, TIME = 0, AMT = theoph$dose, DV = NA, WT = Theoph$Wt)
  samples <- data.frame(
    ID = theoph$id,
    TIME = theoph$time,
    AMT = 0,
    DV = theoph$conc,
    WT = Theoph$Wt
  )
  rows <- rbind(doses[theoph$time == 0, ], samples)
  rows[order(rows$ID), ]
})

theoph_written <- written(
  {
    tka <- 0
    tv <- log(20)
    label("Volume (L)")
    tcl <- log(1.5)
    eta.ka ~ 0.5
    eta.v ~ 0.1
    eta.cl ~ 0.2
    add.sd <- 1 # nolint: object_name_linter.
  },
  {
    ka <- exp(tka + eta.ka)
    v <- exp(tv + eta.v)
    cl <- exp(tcl + eta.cl)
    linCmt() ~ add(add.sd)
  }
)

# A fit agrees with a native one. `from` gives each of its parameters from the native ones.
expect_same_but_for_scale <- function(fit, native, from) {
  testthat::expect_setequal(names(coef(fit)), names(from))
  from <- from[names(coef(fit))]
  slope <- function(expr) eval(stats::D(expr, all.vars(expr)), as.list(coef(native)))
  both <- function(name) allowed_error(name, fit) + allowed_error(name, native) + 2e-4
  for (type in c("score", "observed")) {
    wanted <- se(native, type)[vapply(from, all.vars, "")] * abs(vapply(from, slope, 0))
    expect_within(se(fit, type), wanted, both("standard_error_error"))
  }
  shifts <- (coef(fit) - vapply(from, eval, 0, as.list(coef(native)))) / se(fit)
  testthat::expect_lt(max(abs(shifts)), both("estimate_error"))
  testthat::expect_lt(abs(c(logLik(fit)) - c(logLik(native))), both("log_likelihood_error"))
}
