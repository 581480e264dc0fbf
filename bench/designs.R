# Times optimal_design() beside PopED's poped_optim() with its defaults, and judges both results by
# the exact information. PopED must be installed. Arguments choose among the cases below; PopED
# needs most of an hour for `hepatitis`, or one of its rounds with POPED_ROUNDS=1.
source("bench/common.R")
source("bench/contenders.R")
# PopED looks its own functions up by name.
suppressPackageStartupMessages(library(PopED))

#' An error function for PopED
#' @param add Function of the prediction, the errors and the rows' endpoints.
poped_error <- function(add) {
  # nolint start: object_name_linter.
  function(model_switch, xt, parameters, epsi, poped.db) {
    # nolint end
    y <- do.call(poped.db$model$ff_pointer, list(model_switch, xt, parameters, poped.db))[[1]]
    list(y = add(y, epsi, model_switch), poped.db = poped.db)
  }
}
combined <- poped_error(function(y, errors, endpoint) y * (1 + errors[, 1]) + errors[, 2])

#' A structural model for PopED
#' @param curve Function of the times, a list of parameters and the rows' endpoints.
poped_curve <- function(curve) {
  # nolint start: object_name_linter.
  function(model_switch, xt, parameters, poped.db) {
    # nolint end
    list(y = curve(xt, as.list(parameters), model_switch), poped.db = poped.db)
  }
}

warfarin <- function() {
  oral <- quote(dose * ka / (V * ka - Cl) * (exp(-Cl / V * time) - exp(-ka * time)))
  start <- c(ka = 1, V = 8, Cl = 0.15)
  variances <- c(omega2.ka = 0.6, omega2.V = 0.02, omega2.Cl = 0.07)
  list(
    model = mixed_model(eval(bquote(conc ~ .(oral))), start, "log", error = "combined"),
    theta = c(start, variances, sigma2 = 0.25, sigma2.prop = 0.01),
    arms = function(time) list(data.frame(time, dose = 70)),
    times = c(1, 6, 24, 72),
    sizes = 32,
    vary = list(time = list(lower = 0.01, upper = 120)),
    precision = 0.004,
    peer = PopED::create.poped.database(
      ff_fun = poped_curve(function(time, p, ...) {
        p$dose * p$ka / (p$V * p$ka - p$Cl) * (exp(-p$Cl / p$V * time) - exp(-p$ka * time))
      }),
      fg_fun = function(x, a, bpop, b, bocc) {
        c(ka = bpop[1] * exp(b[1]), V = bpop[2] * exp(b[2]), Cl = bpop[3] * exp(b[3]), dose = a[1])
      },
      fError_fun = combined,
      bpop = start,
      d = variances,
      sigma = c(0.01, 0.25),
      groupsize = 32,
      xt = c(1, 6, 24, 72),
      minxt = 0.01,
      maxxt = 120,
      a = 70
    )
  )
}

# The design and values of PopED's introductory example: a daily dose of 20 or 40.
multiple_doses <- function() {
  start <- c(V = 72.8, ka = 0.25, Cl = 3.75)
  variances <- c(omega2.V = 0.09, omega2.ka = 0.09, omega2.Cl = 0.0625)
  times <- c(1, 2, 8, 240, 245)
  lower <- c(0, 0, 0, 240, 240)
  upper <- c(10, 10, 10, 248, 248)
  arm <- function(dose, time) {
    rbind(
      data.frame(TIME = 0, AMT = 0.9 * dose, II = 24, ADDL = 10),
      data.frame(TIME = time, AMT = 0, II = 0, ADDL = 0)
    )
  }
  list(
    model = mixed_model(
      conc ~ pk_conc(V = V, Cl = Cl, ka = ka),
      start,
      "log",
      error = "combined",
      fixed = c(sigma2 = 5e-6, sigma2.prop = 0.04)
    ),
    theta = c(start, variances),
    arms = function(time) lapply(c(20, 40), arm, time),
    times = times,
    sizes = c(20, 20),
    vary = list(TIME = list(lower = lower, upper = upper, same = TRUE)),
    precision = 0.002,
    peer = PopED::create.poped.database(
      ff_fun = poped_curve(function(time, p, ...) {
        doses <- floor(time / 24) + 1
        train <- function(k) exp(-k * (time %% 24)) * expm1(-doses * k * 24) / expm1(-k * 24)
        0.9 * p$dose * p$ka / (p$V * p$ka - p$Cl) * (train(p$Cl / p$V) - train(p$ka))
      }),
      fg_fun = function(x, a, bpop, b, bocc) {
        c(V = bpop[1] * exp(b[1]), ka = bpop[2] * exp(b[2]), Cl = bpop[3] * exp(b[3]), dose = a[1])
      },
      fError_fun = combined,
      bpop = start,
      d = variances,
      sigma = c(0.04, 5e-6),
      notfixed_sigma = c(0, 0),
      m = 2,
      groupsize = 20,
      xt = times,
      minxt = lower,
      maxxt = upper,
      bUseGrouped_xt = 1,
      a = list(20, 40)
    )
  )
}

#' Compile the hepatitis C model for deSolve
compile_hepatitis <- function() {
  source <- file.path(tempdir(), "hepatitis.c")
  writeLines(
    c(
      "#include <math.h>",
      "static double p[7];",
      "void setup(void (*fill)(int *, double *)) { int n = 7; fill(&n, p); }",
      "void slopes(int *n, double *t, double *y, double *dy, double *out, int *ip) {",
      "  double drug = pow(fmax(y[1], 0) / p[2] / p[3], p[4]), infected = 1e-7 * y[2] * y[4];",
      "  dy[0] = (fmod(*t, 7) < 1 ? 180 : 0) - p[0] * y[0];",
      "  dy[1] = p[0] * y[0] - p[1] * y[1];",
      "  dy[2] = 20000 - infected - 0.001 * y[2];",
      "  dy[3] = infected - p[5] * y[3];",
      "  dy[4] = 100 * y[3] / (1 + drug) - p[6] * y[4];",
      "}"
    ),
    source
  )
  system2(file.path(R.home("bin"), "R"), c("CMD", "SHLIB", source), stdout = FALSE)
  dyn.load(sub("[.]c$", .Platform$dynlib.ext, source))
}

# The hepatitis C model in PopED's examples, with twelve times for the drug and the virus alike.
hepatitis <- function() {
  compile_hepatitis()
  start <- c(ka = 0.8, ke = 0.15, V = 100, EC50 = 0.12, n = 2, delta = 0.2, clear = 7)
  times <- c(0, 0.25, 0.5, 1, 2, 3, 4, 7, 10, 14, 21, 28)
  formula <- DV ~ {
    d / dt(depot) <- -ka * depot
    d / dt(drug) <- ka * depot - ke * drug
    d / dt(target) <- 20000 - target * (1e-7 * virus + 0.001)
    d / dt(infected) <- 1e-7 * target * virus - delta * infected
    d / dt(virus) <- 100 * infected / (1 + (drug / V / EC50)^n) - clear * virus
    target(0) <- clear * delta / 1e-5
    infected(0) <- (0.2 - 0.001 * clear * delta) / (1e-5 * delta)
    virus(0) <- (0.2 - 0.001 * clear * delta) / (1e-7 * clear * delta)
    endpoints(DVID, pk = drug / V, pd = log10(virus))
  }
  solve <- function(time, p, endpoint) {
    surplus <- 0.2 - 0.001 * p$clear * p$delta
    initial <- c(0, 0, p$clear * p$delta / 1e-5, surplus / p$delta * c(1e5, 1e7 / p$clear))
    states <- deSolve::ode(
      initial,
      sort(unique(c(0, time))),
      "slopes",
      unlist(p),
      dllname = "hepatitis",
      initfunc = "setup",
      atol = 1e-12,
      rtol = 1e-12
    )
    states <- states[match(time, states[, 1]), ]
    cbind(ifelse(endpoint == 1, states[, 3] / p$V, log10(states[, 6])))
  }
  doses <- data.frame(TIME = 0, AMT = 180, RATE = 180, II = 7, ADDL = 3, DVID = "pk")
  list(
    model = mixed_model(formula, start, "log"),
    theta = c(
      start,
      stats::setNames(rep(0.25, 7), paste0("omega2.", names(start))),
      sigma2.pk = 0.04,
      sigma2.pd = 0.04
    ),
    arms = function(time) {
      samples <- expand.grid(DVID = c("pk", "pd"), TIME = time, stringsAsFactors = FALSE)
      list(rbind(doses, cbind(samples, AMT = 0, RATE = 0, II = 0, ADDL = 0)))
    },
    times = times,
    sizes = 30,
    vary = list(TIME = list(lower = 0, upper = 28, same = "endpoints")),
    precision = 0.01,
    peer = PopED::create.poped.database(
      ff_fun = poped_curve(solve),
      fg_fun = function(x, a, bpop, b, bocc) {
        c(
          ka = bpop[1] * exp(b[1]),
          ke = bpop[2] * exp(b[2]),
          V = bpop[3] * exp(b[3]),
          EC50 = bpop[4] * exp(b[4]),
          n = bpop[5] * exp(b[5]),
          delta = bpop[6] * exp(b[6]),
          clear = bpop[7] * exp(b[7])
        )
      },
      fError_fun = poped_error(function(y, errors, endpoint) {
        y + ifelse(endpoint == 1, errors[, 1], errors[, 2])
      }),
      bpop = unname(start),
      d = rep(0.25, 7),
      sigma = c(0.04, 0.04),
      groupsize = 30,
      xt = rep(times, 2),
      model_switch = rep(1:2, each = 12),
      minxt = 0,
      maxxt = 28,
      bUseGrouped_xt = 1,
      G_xt = rep(1:12, 2)
    )
  )
}

#' The value of some code, with its elapsed and processor seconds
#' @param code Expression.
timed <- function(code) {
  seconds <- system.time(value <- quietly(code))
  list(value = value, seconds = seconds[["elapsed"]], cpu = sum(seconds[1:2]))
}

#' A row of the table
#' @param name String: a case.
compare <- function(name) {
  case <- get(name)()
  set.seed(1)
  rounds <- as.double(Sys.getenv("POPED_ROUNDS", "10"))
  theirs <- timed(PopED::poped_optim(case$peer, opt_xt = TRUE, iter_max = rounds))
  their_times <- sort(theirs$value$poped.db$design$xt[1, seq_along(case$times)])
  ours <- timed(optimal_design(
    case$model,
    case$arms(case$times),
    case$theta,
    case$sizes,
    case$vary
  ))
  judged <- function(arms, ...) expected_fim(case$model, arms, case$theta, case$sizes, ...)
  exact <- lapply(
    list(ours$value$design, case$arms(their_times)),
    judged,
    precision = case$precision
  )
  efficiency <- design_efficiency(exact[[1]], exact[[2]])
  final <- timed(judged(ours$value$design))
  linearised <- judged(case$arms(case$times), method = "linearised")
  message(name, ": PopED chose ", toString(signif(their_times, 4)))
  message(paste(utils::capture.output(ours$value), collapse = "\n"))
  list(
    case = name,
    # PopED uses one core, and its processor time is not lengthened by other work in that hour.
    `PopED, s` = theirs$cpu,
    `latentfim, s` = ours$seconds,
    ratio = ours$seconds / theirs$cpu,
    `ratio of processor times` = ours$cpu / theirs$cpu,
    `exact efficiency against PopED's` = sprintf("%.3f (%.3f)", efficiency[[2]], efficiency[[3]]),
    `ms for each arm tried` = 1000 * (ours$seconds - final$seconds) / ours$value$search$tried,
    `linearised determinant over PopED's` = det(linearised$FIM) /
      det(PopED::evaluate.fim(case$peer))
  )
}

if (sys.nframe() == 0) {
  cases <- if (length(commandArgs(TRUE))) commandArgs(TRUE) else c("warfarin", "multiple_doses")
  report("Optimal designs", lapply(cases, compare))
  unit <- race(list(unit = with_nlme(pk_data(100), names(pk_start))), rounds = 3)$unit$seconds
  cat("\nA unit is", signif(1000 * unit, 3), "ms.\n")
}
