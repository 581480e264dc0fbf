# Times differential equations beside deSolve with the model compiled in C, and whole fits in units
# of nlme's fit of the paper's PK study. docs/speed.md holds the output and explains the columns.
source("bench/common.R")
source("bench/contenders.R")

times <- c(0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 6, 8, 12, 16, 20, 24, 36, 48, 60, 72)
systems <- list(
  `saturable elimination` = list(
    formula = y ~ {
      conc <- central / V
      d / dt(central) <- -Vmax * conc / (Km + conc)
      conc
    },
    truth = c(Vmax = 1000, Km = 250, V = 70),
    dose = 40000,
    c_code = "double c = y[0] / p[2]; dy[0] = -p[0] * c / (p[1] + c);",
    initial = function(p) 40000,
    observe = function(amount, p) amount / p[[3]]
  ),
  `target binding, rates 2,000 times apart` = list(
    formula = y ~ {
      binds <- kon * drug * target - 200 * complex
      d / dt(drug) <- -kel * drug - binds
      d / dt(target) <- 0.2 * (R0 - target) - binds
      d / dt(complex) <- binds - 0.3 * complex
      target(0) <- R0
      drug
    },
    truth = c(kon = 50, kel = 0.1, R0 = 15),
    dose = 400,
    c_code = "double b = p[0] * y[0] * y[1] - 200 * y[2]; dy[0] = -p[1] * y[0] - b;
      dy[1] = 0.2 * (p[2] - y[1]) - b; dy[2] = b - 0.3 * y[2];",
    initial = function(p) c(400, p[[3]], 0),
    observe = function(amount, p) amount
  )
)

#' A system's study: one dose and rich samples
#' @param system List.
#' @param subjects Number.
design_of <- function(system, subjects) {
  rows <- repeated(dosed(times), subjects)
  replace(rows, "AMT", rows$AMT / 100 * system$dose)
}

#' deSolve on a system compiled in C
#' @inheritParams design_of
#' @return Function of a matrix of parameters, a method and a tolerance that gives the predictions.
compiled <- function(system) {
  file <- tempfile(fileext = ".c")
  writeLines(
    c(
      "static double p[3]; void start(void (*get)(int *, double *)) { int n = 3; get(&n, p); }",
      "void slopes(int *n, double *t, double *y, double *dy, double *out, int *ip) {",
      system$c_code,
      "}"
    ),
    file
  )
  system2(file.path(R.home("bin"), "R"), c("CMD SHLIB", file), stdout = FALSE)
  library <- dyn.load(sub("[.]c$", .Platform$dynlib.ext, file))
  slopes <- getNativeSymbolInfo("slopes", library)$name
  function(parameters, method, tolerance) {
    c(apply(parameters, 1, function(p) {
      solution <- method(
        system$initial(p),
        c(0, times),
        slopes,
        p,
        rtol = tolerance,
        atol = 1e-9 * tolerance,
        dllname = library[["name"]],
        initfunc = "start",
        maxsteps = 1e5
      )
      system$observe(solution[-1, 2], p)
    }))
  }
}

#' A row of the table of solves. deSolve gets the loosest tolerance at which it is as accurate.
#' @param name String.
#' @param tolerance Number: ours.
solve_row <- function(name, tolerance) {
  system <- systems[[name]]
  subjects <- 1000
  set.seed(1)
  effects <- matrix(stats::rnorm(3 * subjects, sd = 0.3), subjects)
  parameters <- sweep(exp(effects), 2, system$truth, `*`)
  model <- mixed_model(system$formula, system$truth, "log")
  problem <- latentfim:::bind_data(model, design_of(system, subjects), "id", "predict")
  ours <- function(round) {
    values <- latentfim:::predict_rows(
      problem,
      c(system$truth, rep(1, 4)),
      effects,
      tolerance = tolerance,
      settings = saem_control(threads = 1)
    )
    values$mean[problem$records$observed]
  }
  theirs <- compiled(system)
  exact <- quietly(theirs(parameters[1:100, ], deSolve::radau, 1e-13))
  error <- function(values) max(abs(values[seq_along(exact)] / exact - 1))
  reached <- error(ours())
  peer <- function(method) {
    is_enough <- function(own) error(quietly(theirs(parameters[1:100, ], method, own))) <= reached
    own <- Find(is_enough, 10^-seq(3, 13, by = 0.5), nomatch = 1e-13)
    function(round) theirs(parameters, method, own)
  }
  results <- race(list(ours = ours, lsoda = peer(deSolve::lsoda), radau = peer(deSolve::radau)), 3)
  best <- min(results$lsoda$seconds, results$radau$seconds)
  list(
    system = name,
    `largest error` = formatC(reached, format = "e", digits = 0),
    `latentfim (microseconds)` = 1e6 * results$ours$seconds / subjects,
    `deSolve (microseconds)` = 1e6 * best / subjects,
    `times ours` = best / results$ours$seconds
  )
}
# The tolerances are those of a fit and of a prediction.
report("One solve", Map(solve_row, rep(names(systems), each = 2), c(3e-5, 1e-9)))

#' A fit, from a start that is half as much again as the truth, as a contender
#' @inheritParams design_of
#' @param random Character.
fit_of <- function(system, subjects, random = names(system$truth)) {
  model <- function(start) mixed_model(system$formula, start, "log", random, error = "proportional")
  variances <- stats::setNames(rep(0.09, length(random)), paste0("omega2.", random))
  theta <- c(system$truth, variances, sigma2.prop = 0.04)
  ours(
    function() model(1.5 * system$truth),
    simulated(model(system$truth), design_of(system, subjects), theta)
  )
}

theoph <- with(Theoph, data.frame(id = as.integer(Subject), dose = Dose * Wt, time = Time, conc))
records <- rbind(
  transform(theoph[theoph$time == 0, ], amt = dose, conc = NA),
  transform(theoph, amt = 0)
)
as_equations <- conc ~ {
  d / dt(depot) <- -ka * depot
  d / dt(central) <- ka * depot - Cl / V * central
  central / V
}
transit <- list(
  formula = y ~ {
    d / dt(first) <- -ktr * first
    d / dt(second) <- ktr * (first - second)
    d / dt(third) <- ktr * (second - third)
    d / dt(central) <- ktr * third - Cl / V * central
    central / V
  },
  truth = c(ktr = 2, V = 70, Cl = 4)
)
# Friberg and others (2002): a drug slows the growth of cells that mature in three stages.
myelosuppression <- list(
  formula = y ~ {
    ktr <- 4 / MTT
    growth <- (1 - slope * central / 70) * (base / blood)^feedback
    d / dt(central) <- -0.5 * central
    d / dt(stem) <- ktr * stem * (growth - 1)
    d / dt(first) <- ktr * (stem - first)
    d / dt(second) <- ktr * (first - second)
    d / dt(third) <- ktr * (second - third)
    d / dt(blood) <- ktr * (third - blood)
    stem(0) <- base
    first(0) <- base
    second(0) <- base
    third(0) <- base
    blood(0) <- base
    blood
  },
  truth = c(base = 7, MTT = 15, slope = 2, feedback = 0.17),
  dose = 100
)
results <- race(
  list(
    unit = with_nlme(pk_data(100), names(pk_start)),
    `saturable elimination, 120 subjects` = fit_of(systems[[1]], 120),
    `target binding, 20 subjects` = fit_of(systems[[2]], 20, c("kel", "R0")),
    `myelosuppression, 45 subjects` = fit_of(myelosuppression, 45, c("base", "MTT", "slope")),
    `three transit compartments, 120 subjects` = fit_of(
      utils::modifyList(systems[[1]], transit),
      120
    ),
    `Theoph, as equations` = ours(
      function() mixed_model(as_equations, pk_start, "log"),
      records[order(records$id), ]
    ),
    `Theoph, as a formula` = ours(pk_model, theoph)
  ),
  rounds = 3
)
fit_row <- function(name, own) {
  list(fit = name, seconds = own$seconds, units = own$seconds / results$unit$seconds)
}
report("Fits with equations", Map(fit_row, names(results)[-1], results[-1]))
