samples <- c(0.3, 1.1, 2.3, 4.7, 8.9, 13.4, 25.6, 49.2)
regimens <- list(
  single = records_of(samples, AMT = 100),
  repeated = records_of(
    samples,
    TIME = c(0, 3),
    AMT = c(100, 40),
    RATE = c(0, 16),
    II = 12,
    ADDL = 2
  ),
  routes = records_of(samples, TIME = c(0, 1, 6), CMT = c(1, 2, 2), TINF = c(0, 0, 1.5))
)

systems <- list(
  saturable = equations(
    {
      d / dt(depot) <- -ka * depot
      d / dt(central) <- ka * depot - Vmax * central / (Km + central)
      central
    },
    c(ka = 1.3, Vmax = 12, Km = 20)
  ),
  binding = equations(
    {
      binds <- kon * drug * target - koff * complex
      d / dt(depot) <- -0.4 * depot
      d / dt(drug) <- 0.4 * depot - kel * drug - binds
      d / dt(target) <- kdeg * (R0 - target) - binds
      d / dt(complex) <- binds - 0.3 * complex
      target(0) <- R0
      drug
    },
    c(kon = 900, koff = 200, kel = 0.1, kdeg = 0.2, R0 = 15)
  ),
  turnover = equations(
    {
      d / dt(depot) <- -ka * depot
      d / dt(central) <- ka * depot - (k + k12) * central + k21 * tissue
      d / dt(tissue) <- k12 * central - k21 * tissue
      d / dt(effect) <- kout * (R0 * C50^hill / (C50^hill + central^hill) - effect)
      effect(0) <- R0
      effect
    },
    c(ka = 1, k = 0.2, k12 = 0.5, k21 = 0.3, kout = 0.4, R0 = 80, C50 = 15, hill = 1.6)
  ),
  metabolite = equations(
    {
      d / dt(a) <- -ktr * a
      d / dt(b) <- ktr * (a - b)
      d / dt(c) <- ktr * (b - c)
      d / dt(parent) <- ktr * c - k * parent
      d / dt(metabolite) <- 0.6 * k * parent - km * metabolite + made
      parent + metabolite
    },
    c(ktr = 2, k = 2, km = 0.1, made = 0.5)
  ),
  stiff_linear = equations(
    {
      d / dt(a) <- -fast * a + 0.5 * fast * b
      d / dt(b) <- fast * a - (0.5 * fast + slow) * b
      a
    },
    c(fast = 5000, slow = 0.1)
  ),
  spring = equations(
    {
      d / dt(x) <- v
      d / dt(v) <- -pull * x - drag * v
      x + 500
    },
    c(pull = 0.8, drag = 0.1)
  ),
  rhythm = equations(
    {
      d / dt(depot) <- -ka * depot
      d / dt(central) <- ka * depot - k * (1 + swing * sin(2 * pi * t / 24)) * central
      central
    },
    c(ka = 1, k = 0.1, swing = 0.6)
  ),
  compartments = equations(
    {
      conc <- central / V
      d / dt(depot) <- -ka * depot
      d / dt(tissue) <- Q * (conc - tissue / V2)
      d / dt(central) <- ka * depot - Cl * conc - Q * (conc - tissue / V2)
      conc + tissue
    },
    c(ka = 1, V = 10, Cl = 2, Q = 3, V2 = 20)
  )
)

test_that("every kind of system agrees with deSolve under every kind of regimen", {
  for (model in systems) {
    for (records in regimens) {
      expect_solved(model, records)
    }
  }
})

test_that("compartments may have a net growth, and volumes of any form", {
  two <- quote({
    d / dt(depot) <- -ka * depot
    d / dt(central) <- ka * depot + (g - Q / (V + b)) * central + Q / V2 * tissue
    d / dt(tissue) <- Q / (V + b) * central - Q / V2 * tissue
    central
  })
  three <- quote({
    d / dt(depot) <- -ka * depot
    d / dt(central) <- ka *
      depot +
      (g - Q / (V + b) - Q / 90) * central +
      Q / V2 * tissue +
      Q / 700 * deep
    d / dt(tissue) <- Q / (V + b) * central - Q / V2 * tissue
    d / dt(deep) <- Q / 90 * central - Q / 700 * deep
    central
  })
  scales <- c(ka = "log", V = "log", V2 = "log", Q = "log", b = "identity", g = "identity")
  # The modes' rates have a positive or a negative sum, and the flows may all but vanish.
  settings <- expand.grid(g = c(-0.2, 0, 0.05, 0.2), Q = c(3, 0.3, 1e-9))
  for (curve in c(two, three)) {
    for (row in seq_len(nrow(settings))) {
      start <- c(ka = 1, V = 10, V2 = 20, b = -2, unlist(settings[row, ]))
      model <- mixed_model(eval(call("~", quote(y), curve)), start, scales, random = NULL)
      expect_solved(model, regimens$routes)
      expect_solved(model, regimens$repeated)
      if (start[["Q"]] == 0.3 && start[["g"]] != 0) {
        expect_differences(model, regimens$repeated)
      }
    }
  }
})

test_that("subjects with different records are solved together as they are alone", {
  together <- do.call(rbind, Map(function(own, id) replace(own, "id", id), regimens, 1:3))
  together <- together[-nrow(together), ]
  for (model in systems) {
    alone <- unlist(lapply(split(together, together$id), model_values, model = model))
    expect_within(model_values(model, together), alone, 1e-6)
  }
})

test_that("a few hard subjects among many easy ones are all solved", {
  model <- equations(
    {
      d / dt(x) <- -top * x / (half + x)
      x
    },
    c(top = 10)
  )
  # With a small `half` the amount turns a sharp corner, which takes many steps.
  rows <- repeated(dosed(c(2, 9.99, 10.002)), 150)
  rows$half <- ifelse(rows$id %% 23 == 0, 1e-3, 10 + rows$id)
  found <- model_values(model, rows)
  rows <- rows[rows$AMT == 0, ]
  expect_within(100 - found + rows$half * log(100 / found), 10 * rows$TIME, 1e-7)
})

test_that("their derivatives are those of differences", {
  for (model in systems) {
    expect_differences(model, regimens$repeated)
  }
})

test_that("a saturable bolus has the derivatives of its closed form", {
  skip_if_not_installed("numDeriv")
  model <- equations(
    {
      d / dt(x) <- -Vmax * x / (Km + x)
      x
    },
    c(Vmax = 4, Km = 30)
  )
  found <- derivatives_of(model, regimens$single)
  amount <- function(time, p) {
    shortfall <- function(x) 100 - exp(x) + p[[2]] * (log(100) - x) - p[[1]] * time
    exp(uniroot(shortfall, c(-30, 5), tol = 1e-14)$root)
  }
  curve <- function(p) vapply(samples, amount, 0, p)
  y <- curve(model$start) * (1 + 0.3 * sin(seq_along(samples)))
  exact <- function(p) sum(dnorm(y, curve(p), log = TRUE))
  wanted <- list(
    score = numDeriv::grad(exact, model$start),
    observed = -numDeriv::hessian(exact, model$start)
  )
  expect_same_derivatives(found, wanted, 1e-4)
})

test_that("the solver stops at switches in time, and differentiates by them", {
  model <- equations(
    {
      awake <- t %% 24 < day
      if (t > onset) {
        d / dt(x) <- -k * awake * x^2 / 100 - pmin(t, 20) / 400 * x
      } else {
        d / dt(x) <- floor(t / 2) - abs(TIME - 1.7)
      }
      x
    },
    c(k = 0.3, day = 15, onset = 5.5)
  )
  expect_solved(model, regimens$single, breaks = c(1.7, 2, 4, 5.5, 15, 20, 24, 39, 48))
  expect_differences(model, regimens$single)

  pulse <- equations(
    {
      d / dt(x) <- ifelse(t > from & t < from + 0.01, 500, 0) - k * x
      x
    },
    c(from = 30, k = 0.1)
  )
  exact <- 5000 * (1 - exp(-0.001)) * exp(-0.1 * (49.2 - 30.01))
  expect_equal(model_values(pulse, data.frame(id = 1, TIME = 49.2)), exact)
})

test_that("Weibull absorption is right, though its rate is infinite at first", {
  for (shape in c(0.4, 1, 2.5)) {
    model <- equations(
      {
        d / dt(depot) <- -shape / scale * (t / scale)^(shape - 1) * depot
        d / dt(central) <- shape / scale * (t / scale)^(shape - 1) * depot
        central
      },
      c(shape = shape, scale = 20)
    )
    expect_within(model_values(model, regimens$single), 100 * pweibull(samples, shape, 20), 1e-6)
    expect_differences(model, regimens$single)
  }
})

test_that("a stiff state follows a fractional power, whose slope is infinite at first", {
  model <- equations(
    {
      d / dt(depot) <- -ka * depot
      d / dt(central) <- ka * depot
      d / dt(effect) <- fast * (central^hill - effect)
      effect
    },
    c(ka = 0.2, fast = 1e7)
  )
  # The other subjects keep the solver on its stiff method.
  hill <- c(1, 2, 3, 1.5, 0.9, 0.6, 0.3, 0.8)
  rows <- repeated(dosed(20), length(hill))
  rows$hill <- hill[rows$id]
  expect_within(model_values(model, rows), (100 * pexp(20, 0.2))^hill, 1e-6)
})

test_that("a covariate's change acts on the stretch that ends at its row", {
  model <- equations(
    {
      d / dt(x) <- -k * renal * x^2
      x(0) <- 2 * renal
      x
    },
    c(k = 0.1)
  )
  records <- data.frame(id = 1, TIME = c(1, 3, 4, 9), renal = c(1, 2, 5, 3), EVID = c(0, 0, 2, 0))
  expect_within(model_values(model, records), 1 / (0.5 + 0.1 * c(1, 5, 25)), 1e-8)
})

test_that("the usual compartments may start with amounts in them", {
  model <- equations(
    {
      d / dt(depot) <- -ka * depot
      d / dt(central) <- ka * depot - (k + k12) * central + k21 * tissue
      d / dt(tissue) <- k12 * central - k21 * tissue
      depot(0) <- 2 * left
      central(0) <- 7
      tissue(0) <- left^2
      central + 0.1 * tissue
    },
    c(ka = 1, k = 0.2, k12 = 0.5, k21 = 0.3, left = 6)
  )
  samples <- c(0.5, 2, 5, 13, 30)
  for (records in list(
    records_of(samples, TIME = 1),
    records_of(samples, RATE = 50, II = 6, ADDL = 3),
    records_of(samples, TIME = 0.2, SS = 1, II = 12)
  )) {
    expect_solved(model, records)
  }
  expect_differences(model, records_of(samples, TIME = 1))

  growth <- equations(
    {
      d / dt(x) <- (g - kill * drug) * x
      x(0) <- base * (1 + drug)
      x
    },
    c(g = 0.3, kill = 0.2, base = 5)
  )
  records <- data.frame(
    id = rep(1:2, c(3, 4)),
    TIME = c(1, 3, 4, 2, 3, 5, 7),
    drug = c(1, 2, 0, 0, 3, 1, 1),
    EVID = c(0, 0, 0, 0, 0, 3, 0)
  )
  wanted <- c(10, 10, 10, 5, 5, 10) * exp(c(0.1, -0.1, 0.2, 0.6, 0.3, 0.2))
  expect_within(model_values(growth, records), wanted, 1e-10)
})

test_that("the system starts at zero or at an earlier record, and again at a reset", {
  model <- equations(
    {
      d / dt(x) <- k * x
      x(0) <- 3
      x
    },
    c(k = 0.1)
  )
  records <- data.frame(
    id = c(1, 1, 1, 2, 2),
    TIME = c(2, 5, 6, -4, 1),
    EVID = c(0, 3, 0, 0, 0)
  )
  expect_equal(model_values(model, records), 3 * exp(0.1 * c(2, 1, 0, 5)))
})

test_that("a chain of sixty states is the gamma distribution, linear or not", {
  names <- paste0("s", 1:60)
  chain <- function(outflow) {
    lines <- sprintf("d/dt(%s) <- k * (%s - %s)", names, c("0", names[-60]), names)
    lines[[60]] <- paste0(lines[[60]], outflow)
    mixed_model(
      as.formula(paste("y ~ {", paste(lines, collapse = ";"), "; s60 }")),
      c(k = 3),
      "log"
    )
  }
  times <- c(12, 17, 20, 26)
  records <- records_of(times, AMT = 100)
  for (model in list(chain(""), chain("- 1e-14 * s60^2"))) {
    expect_within(model_values(model, records), 100 * dpois(59, 3 * times), 1e-6)
    expect_differences(model, records)
  }
})

test_that("a lane that blows up is refused at the start, and named", {
  model <- equations(
    {
      d / dt(x) <- k * x^2
      x(0) <- 1
      x
    },
    c(k = 0.25)
  )
  data <- data.frame(id = rep(c("a", "b"), each = 2), TIME = c(1, 2, 1, 5), y = 1:4)
  expect_refusal(fit_seeded(model, data), "unsolved", "subject b .* without bound .* time 4")
  expect_refusal(
    simulate(model, data = data, group = "id", theta = c(k = 0.25, omega2.k = 1e-9, sigma2 = 1)),
    "unsolved",
    "subject b"
  )
})

test_that("what cannot be an equation is refused by name", {
  refuse <- function(code, pattern, cause = "formula") {
    expect_refusal(mixed_model(as.formula(paste("y ~ {", code, "}")), c(k = 1)), cause, pattern)
  }
  refuse("d/dt(x) <- -k * x", "End the block")
  refuse("d/dt(x) <- -k * x; x <- 2; x", "`x` is a state")
  refuse("d/dt(gut) <- -k * gut; f(gat) <- 1; gut", "no equation `d/dt\\(gat\\)`.*`gut`")
  refuse("d/dt(x) <- -k * x; alag(x) <- x; x", "`alag\\(x\\)` cannot depend on a state")
  refuse("d/dt(x) <- -k * x; d/dt(z) <- -d/dt(x); z", "only be assigned to")
  refuse("d/dt(k) <- 1; k", "both a state and a parameter", "name_clash")
  refuse(paste(c(sprintf("d/dt(x%d) <- k", 1:101), "x1"), collapse = ";"), "100 states", "limit")
  expect_refusal(model_values(systems$saturable, data.frame(t = 1)), "missing_column", "`TIME`")
})
