"""What a room does to a bench over time. The software air and the bench channel share it."""
